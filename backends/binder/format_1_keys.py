"""The keys of saved posteriors of format 1, which `runtime/streaming/format_1.py` translates.

They count the nodes of the whole graph after its passes: a node is known by its text's place, not counting comments and
spaces, and by which copy of that it is.
"""

from collections import Counter
from collections.abc import Sequence

from funfer.backends.binder.meanings import KeyWords
from funfer.compiler.ir.graph import DRAWS, Factor, Graph, Node, Plate, read
from funfer.runtime.model_hash import code_before, word_for


def format_1_words(graph: Graph, base: Sequence[Node]) -> KeyWords:
    source = graph.inputs[0].span.source
    before = code_before(source.text)
    copies: Counter[str] = Counter()
    words = KeyWords()
    for node in base:
        if isinstance(node, Factor) and graph.random.isdisjoint((*node.outputs, *read(node))):
            continue
        name = f"{before[node.span.start]} {before[node.span.end]}" if node.span.source == source else "asked"
        if isinstance(node, Factor) and node.kind in DRAWS:
            name += " draw"
        elif isinstance(node, Plate):
            name += " loop"
        copies[name] += 1
        words.during[node] = word = word_for(f"{name} {copies[name]}")
        if not isinstance(node, Factor):
            words.after[node] = ~word
        if isinstance(node, Plate):
            words.loops[node] = word
    return words
