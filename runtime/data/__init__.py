"""Reading and checking a model's inputs.

    file ─formats→ Python value or table ─frames→ batch ─encode→ one `schema.Column` per leaf

Everything works on a *batch*, all the values of one place in the type at once, so that no Python runs per row.
A module that only some inputs need is imported when they need it, since a generated module should start quickly.
"""

from funfer.runtime.data.plain import as_document, from_document
from funfer.runtime.data.reader import MissingInputError, located, opened, read, refuse_paths

__all__ = ["MissingInputError", "as_document", "from_document", "located", "opened", "read", "refuse_paths"]
