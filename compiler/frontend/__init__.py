"""From Fun source, or a network in BIF, to typed A-normal form.

source → scanner → offside → parse → infer → elaborate
"""

from funfer.compiler.frontend.program import to_anf
from funfer.compiler.frontend.source import read_source, source_from_text

__all__ = ["read_source", "source_from_text", "to_anf"]
