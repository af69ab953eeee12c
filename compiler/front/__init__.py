"""From Fun source, or a network in BIF, to typed A-normal form.

source → tokens → layout → parse → infer → elaborate
"""

from funfer.compiler.front.program import to_anf
from funfer.compiler.front.source import read_source, source_from_text

__all__ = ["read_source", "source_from_text", "to_anf"]
