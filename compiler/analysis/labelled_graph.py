"""A directed graph whose edges have labels, and the search for all that a set of vertices leads to.

networkx takes longer to import than most models take to compile, so it is imported when the first graph is made.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Set
from typing import TYPE_CHECKING, Any, Generic, TypeVar

if TYPE_CHECKING:
    import networkx

V = TypeVar("V", bound=Hashable)
L = TypeVar("L", bound=Hashable)

# A vertex without edges. A search from many vertices is one search from here, with those as its neighbours.
_ORIGIN = object()


def _always(_: object) -> bool:
    return True


class LabelledGraph(Generic[V, L]):
    """Two vertices may be joined by several edges, each with a label of its own.

    A search takes time in proportion to the edges of the vertices that it reaches, however many it starts from. Its
    result includes the starts. It follows the edges whose labels are in `along`, out of each vertex that `leads_on`.
    """

    def __init__(self, edges: Iterable[tuple[V, V, L]]) -> None:
        import networkx

        self._graph: networkx.MultiDiGraph[Any] = networkx.MultiDiGraph()
        self._graph.add_node(_ORIGIN)
        for source, target, label in edges:
            self._graph.add_edge(source, target, key=label)
        # Plain dictionaries, which are several times quicker to read than the views `succ` and `pred`.
        self._successors = dict(self._graph.adjacency())
        self._predecessors = dict(self._graph.reverse(copy=False).adjacency())

    def descendants(self, starts: Iterable[V], along: Set[L], leads_on: Callable[[V], bool] = _always) -> set[V]:
        return self._search(self._successors, starts, along, leads_on)

    def ancestors(self, starts: Iterable[V], along: Set[L], leads_on: Callable[[V], bool] = _always) -> set[V]:
        return self._search(self._predecessors, starts, along, leads_on)

    def _search(
        self,
        adjacent: Mapping[V, Mapping[V, Any]],
        starts: Iterable[V],
        along: Set[L],
        leads_on: Callable[[V], bool],
    ) -> set[V]:
        import networkx

        found = set(starts)
        with_edges = [start for start in found if start in adjacent]

        def neighbours(vertex: V) -> Iterator[V]:
            if vertex is _ORIGIN:
                return iter(with_edges)
            if not leads_on(vertex):
                return iter(())
            return iter([other for other, labels in adjacent[vertex].items() if not along.isdisjoint(labels)])

        found.update(vertex for _, vertex in networkx.generic_bfs_edges(self._graph, _ORIGIN, neighbours))
        return found
