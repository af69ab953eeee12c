"""`python -m funfer`."""

import sys

from funfer.cli import main

if __name__ == "__main__":
    sys.exit(main())
