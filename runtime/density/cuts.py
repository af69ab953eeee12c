"""Where to cut the sum over a count that has no greatest value, when its parameters are unknowns.

The sum runs over the values below a *cut*. The density also has the term ε for each such count in the top quarter of
them, where ε is a constant 0, the *probe*. The derivative by ε is then the expected number of counts up there, given
the position. A fit in which that is not negligible is made again with twice the cut.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from funfer.runtime.abi.density import DensityProgram
from funfer.runtime.density.target import FIRST_CUT, Target
from funfer.runtime.errors import InferenceError
from funfer.runtime.native.structs import Reals

T = TypeVar("T")

LAST_CUT = 2**13
NEGLIGIBLE = 1e-5
NEGLIGIBLE_AT_A_PEAK = 1e-9  # the posterior reaches further than its peaks


class CutTooLow(Exception):
    pass


def check_cut(targets: Sequence[Target], negligible: float = NEGLIGIBLE) -> None:
    """Judges the positions that have been reported since the last check, and forgets them."""
    near_cut, reports = (sum(getattr(one.density, field) for one in targets) for field in ("near_cut", "reports"))
    for target in targets:
        target.density.near_cut, target.density.reports = 0.0, 0
    if near_cut > negligible * reports:
        raise CutTooLow


@contextmanager
def checking_the_start(program: DensityProgram, target: Target, positions: Sequence[Reals]) -> Iterator[None]:
    """Around a search that fills in the positions. If it finds none, the cut may be what rules out the observations."""
    try:
        yield
    except InferenceError:
        if program.cut_count:
            raise CutTooLow from None
        raise
    for position in positions if program.cut_count else ():
        target.report(position, seed=0)
        check_cut([target], NEGLIGIBLE_AT_A_PEAK)


def with_enough_cut(program: DensityProgram, fit: Callable[[int], T]) -> T:
    """`fit` takes the cut, and may raise `CutTooLow`."""
    cut = FIRST_CUT
    while cut <= LAST_CUT:
        try:
            return fit(cut)
        except CutTooLow:
            cut *= 2
    message = f"this unknown count needs values over {LAST_CUT:,}, or the observations are impossible"
    raise InferenceError(message, program.cut_count, "a real would serve for so large a count")
