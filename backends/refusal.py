"""What message passing says when it cannot do an operation."""

from collections.abc import Sequence

from funfer.compiler.ir.imp import Operand
from funfer.runtime.errors import InferenceError, Span


class NoRule(InferenceError):
    """`operands` are the values that it could not combine, if holding them in another way might help."""

    def __init__(self, what: str, span: Span, hint: str | None = None, operands: Sequence[Operand] = ()) -> None:
        super().__init__(f"`ep` has no rule for {what}", span, hint)
        self.what, self.operands = what, operands

    def of(self, engine: str) -> InferenceError:
        return InferenceError(f"`{engine}` has no rule for {self.what}", self.span, self.hint)
