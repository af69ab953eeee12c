"""The places at which a compiled run can stop, by number, with what to tell the user."""

from dataclasses import dataclass

from funfer.runtime.errors import Span

# An observation has four sites: where a run dies, and these after it.
UNDEFINED, UNSOLVED, UNEQUAL = 1, 2, 3


@dataclass(frozen=True)
class Site:
    """`message` may name `{found}` and `{limit}`. A refusal is the engine's failing; any other fault is the model's."""

    span: Span | None
    message: str = ""
    hint: str | None = None
    is_refusal: bool = False
    is_real: bool = False
    label: tuple[str, str] | None = None


class Sites(list[Site]):
    def add(self, *sites: Site) -> int:
        """The number of the first."""
        self.extend(sites)
        return len(self) - len(sites)

    def observation(self, span: Span) -> int:
        return self.add(
            Site(span),
            Site(span, "the density of this observation is infinite or undefined", is_refusal=True),
            Site(
                span,
                "a sampler cannot turn this observed real into a density",
                "observe a draw before anything tests it, through no more than arithmetic that uses it once, "
                "`exp`, `log`, `sqrt`, `logistic`, `abs`, `min` and `max`; or add some noise",
                is_refusal=True,
            ),
            Site(span, "these arrays must be of one length, but have {found} and {limit} items"),
        )

    def query(self, span: Span) -> int:
        message = "the observations of this query have probability zero, or too little for {found:,} samples"
        return self.add(Site(span, message, "if they are only unlikely, raise `--max-steps` and `--samples`", True))
