"""How large a model may be. Each limit lies far above real use, and keeps a pass within Python's stack or its time."""

from dataclasses import dataclass

from funfer.runtime.errors import CompileError, Span

MAX_SOURCE_LENGTH = 4_000_000  # with the files that it loads
MAX_LOAD_DEPTH = 32
# Of a `.bif` file.
MAX_NETWORK_LENGTH, MAX_NODES, MAX_PARENTS, MAX_PROBABILITIES = 32_000_000, 10_000, 32, 4_000_000
# Constructs inside one another. Statements, items, arms and the operands of a chain stand side by side.
MAX_NESTING = 64
# Blocks inside one another in the ANF, the program's own block being the first.
MAX_BLOCK_DEPTH = 100
MAX_TYPE_DEPTH = 64
MAX_TYPE_SIZE = 50_000
# The steps that each of unification, checking coverage and writing ANF may take.
BASE_STEPS, STEPS_PER_CHARACTER = 200_000, 5


@dataclass
class Budget:
    """Work that a short text could make exponential."""

    left: int
    message: str
    hint: str

    def spend(self, steps: int, span: Span) -> None:
        self.left -= steps
        if self.left < 0:
            raise CompileError(self.message, span, self.hint)


def nested_too_deeply(span: Span) -> CompileError:
    return CompileError(
        f"this is nested too deeply: the limit is {MAX_NESTING} levels", span, "name the inner parts with `let`"
    )


def check_type_extent(size: int, depth: int, span: Span) -> None:
    if size > MAX_TYPE_SIZE or depth > MAX_TYPE_DEPTH:
        raise CompileError(
            f"this type is too large: the limit is {MAX_TYPE_SIZE:,} parts, nested {MAX_TYPE_DEPTH} deep",
            span,
            "keep many values of one type in an array",
        )
