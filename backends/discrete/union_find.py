"""Disjoint sets, each a tree in an array of parents."""

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Pointer, Value, View


def root(parent: Pointer, node: Value) -> Value:
    """It halves the path on its way."""
    code = node.code
    at = code.cell(node)
    with code.repeat(lambda: parent[at.value] != at.value):
        parent[at.value] = parent[parent[at.value]]
        at.value = parent[at.value]
    return at.value


def connect(code: Code, pairs: View) -> None:
    """`member` holds `count` pairs of nodes to join, and `start` each node's parent, which ends as its root."""
    parent, member = pairs.start, pairs.member
    for pair in code.range(pairs.count):
        parent[root(parent, member[2 * pair])] = root(parent, member[2 * pair + 1])
    for k in code.range(2 * pairs.count):
        parent[member[k]] = root(parent, member[k])
