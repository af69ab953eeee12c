"""The places at which a compiled run can stop, by number, with what to tell the user."""

from dataclasses import dataclass

from funfer.runtime.errors import Span

# An observation has four fault sites: where a run dies, and these after it.
UNDEFINED, UNSOLVED, UNEQUAL = 1, 2, 3


@dataclass(frozen=True)
class FaultSite:
    """`message` may name `{found}` and `{limit}`. A refusal is the engine's failing; any other fault is the model's."""

    span: Span | None
    message: str = ""
    hint: str | None = None
    is_refusal: bool = False
    is_real: bool = False
    label: tuple[str, str] | None = None


class FaultSites(list[FaultSite]):
    def add(self, *fault_sites: FaultSite) -> int:
        """The number of the first."""
        self.extend(fault_sites)
        return len(self) - len(fault_sites)

    def observation(self, span: Span) -> int:
        return self.add(
            FaultSite(span),
            FaultSite(span, "the density of this observation is infinite or undefined", is_refusal=True),
            FaultSite(
                span,
                "a sampler cannot turn this observed real into a density",
                "observe a draw before anything tests it, through no more than arithmetic that uses it once, "
                "`exp`, `log`, `sqrt`, `logistic`, `abs`, `min` and `max`; or add some noise",
                is_refusal=True,
            ),
            FaultSite(span, "these arrays must be of one length, but have {found} and {limit} items"),
        )

    def query(self, span: Span) -> int:
        message = "the observations of this query have probability zero, or too little for {found:,} samples"
        return self.add(
            FaultSite(span, message, "if they are only unlikely, raise `--max-steps` and `--samples`", True)
        )
