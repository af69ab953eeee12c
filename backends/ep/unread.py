"""Integrating out the linked variables that nothing reads, in place in the table of links.

A link defines its last variable as x = Σ aⱼ uⱼ + N(0, v), and comes after the links that define the uⱼ. If no other
link uses x, its link integrates to 1. If just one does, as y = c x + Σ bₖ wₖ + N(0, v′), then

    y = Σ c aⱼ uⱼ + Σ bₖ wₖ + N(0, c² v + v′).

That is done where just one of the uⱼ is not among the wₖ, so that it takes the place of x and no row grows.
"""

from funfer.backends.ep.rows import last_variable
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Value, View
from funfer.runtime.abi.binding import PARAMETERS
from funfer.runtime.abi.unread import Fate

_MOST_TERMS = 16  # of a link that is searched
_WIDEST_SCALE = 1e30  # A product of many coefficients starts anew before it gets so far from 1.
_NOISE, _WIDTH = PARAMETERS["link"].index("noise"), len(PARAMETERS["link"])


def integrate_out(code: Code, links: View, unread: View) -> None:
    _drop_unused(code, links, unread)
    for row in code.range(links.count):
        first, end = links.start[row], links.start[row + 1] - 1
        with code.when((unread.fate[last_variable(links, row)] != Fate.GONE) & (end - first <= _MOST_TERMS)):
            for term in code.range(first, end):
                x = links.variable[term]
                with code.when((unread.fate[x] == Fate.UNREAD) & (unread.uses[x] == 1) & (unread.link[x] >= 0)):
                    _substitute(code, links, unread, row, term)


def _drop_unused(code: Code, links: View, unread: View) -> None:
    """From the last link back, so that a chain's whole unread end goes. It counts the uses by the links that stay."""
    for from_end in code.range(links.count):
        row = links.count - 1 - from_end
        x = last_variable(links, row)
        unread.link[x] = row
        for is_unused in code.either((unread.fate[x] == Fate.UNREAD) & (unread.uses[x] == 0)):
            if is_unused:
                unread.fate[x] = int(Fate.GONE)
            else:
                for term in code.range(links.start[row], links.start[row + 1] - 1):
                    unread.uses[links.variable[term]] += 1


def _substitute(code: Code, links: View, unread: View, row: Value, term: Value) -> None:
    """Replaces the variable x of that term by its definition, if the row keeps its length and its scale."""
    x, c = links.variable[term], links.coefficient[term]
    definition = unread.link[x]
    first, end = links.start[definition], links.start[definition + 1] - 1

    def merged(source: Value) -> tuple[Value, Value]:
        """Where a term of the definition goes in the row, and the coefficient there."""
        place, coefficient = code.cell(term), code.cell(c * links.coefficient[source])
        for other in code.range(links.start[row], links.start[row + 1] - 1):
            with code.when(links.variable[other] == links.variable[source]):
                place.value = other
                coefficient.value += links.coefficient[other]
        return place.value, coefficient.value

    new_terms, is_in_scale = code.cell(0), code.cell(True)
    for source in code.range(first, end):
        place, coefficient = merged(source)
        new_terms.value += (place == term).select(1, 0)
        is_in_scale.value &= (abs(coefficient) < _WIDEST_SCALE) & (abs(coefficient) > 1.0 / _WIDEST_SCALE)
    with code.when((new_terms.value == 1) & is_in_scale.value):
        for source in code.range(first, end):
            place, coefficient = merged(source)
            links.variable[place], links.coefficient[place] = links.variable[source], coefficient
        links.parameter[row * _WIDTH + _NOISE] += c * c * links.parameter[definition * _WIDTH + _NOISE]
        unread.fate[x] = int(Fate.GONE)
