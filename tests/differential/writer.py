"""What the families share: choices, names, a table of data, and the program's text.

Every choice is a Hypothesis draw whose first alternative is the simplest, so a failing program shrinks.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import count

from hypothesis import strategies as st

DAYS = ("2024-03-01", "2024-02-28", "2024-03-02")
LEVELS = ("Low", "Mid", "High")


@dataclass(frozen=True)
class Program:
    text: str
    inputs: dict

    def __str__(self):
        return "".join(f"// {name} = {value}\n" for name, value in self.inputs.items()) + self.text


def array(items):
    return f"[| {'; '.join(items)} |]"


class Writer:
    """A family's `write` appends to `lines` and `results`. Each expression is on one line, in its own brackets."""

    def __init__(self, draw):
        self._draw, self._numbers = draw, count()
        self._declarations, self._inputs = [], {}
        self.lines, self.results = [], []

    def write(self):
        raise NotImplementedError

    def program(self):
        self.write()
        result = "{ " + "; ".join(f"r{n} = {value}" for n, value in enumerate(self.results)) + " }"
        return Program("\n".join([*self._declarations, *self.lines, result]), self._inputs)

    def between(self, low, high):
        return self._draw(st.integers(low, high))

    def pick(self, *choices):
        return choices[self.between(0, len(choices) - 1)]

    def one_of(self, *ways):
        return self.pick(*ways)()

    def one_in(self, n):
        return self.between(1, n) == n

    def fresh(self, letter="v"):
        return f"{letter}{next(self._numbers)}"

    def let(self, value):
        name = self.fresh()
        self.lines.append(f"let {name} = {value}")
        return name

    def declare(self, line):
        if line not in self._declarations:
            self._declarations.append(line)

    def given(self, type, value):
        name = self.fresh("d")
        self.declare(f"data {name} : {type}")
        self._inputs[name] = value
        return name

    def truth(self):
        return self.pick("true", "false")

    def probability(self):
        return self.pick("0.5", "0.25", "0.7", "0.4", "0.8")

    def number(self):
        return self.pick("0.0", "1.0", "(-0.5)", "0.25", "(-1.0)")

    def positive(self):
        return self.pick("1.0", "2.0", "1.5", "3.0")

    def weights(self, length):
        return array(self.positive() for _ in range(length))

    @cached_property
    def level(self):
        self.declare(f"type Level = {' | '.join(LEVELS)}")
        return "Level"

    @cached_property
    def table(self):
        """Declares the index `Team` too."""
        self.declare("index Team")
        columns = f"team: Team; level: {self.level}; flag: bool; count: int; x: real; y: real option"
        return self.given(f"{{ {columns} }}[]", self.rows)

    @cached_property
    def rows(self):
        return [
            {
                "team": self.pick("Otters", "Voles"),
                "level": self.pick(*LEVELS),
                "flag": self.pick(False, True),
                "count": self.between(0, 3),
                "x": self.pick(1.0, -0.5, 0.0, 0.75),
                "y": self.pick(0.5, None, -1.0),
            }
            for _ in range(self.pick(1, 2, 3, 2, 0))
        ]

    @cached_property
    def times(self):
        """An ordered index, and an input that holds its members out of order."""
        name, order, members = self.pick(("Year", "int", (2003, 2001, 2004)), ("Day", "date", DAYS))
        self.declare(f"index {name} : {order}")
        return name, self.given(f"{name}[]", [self.pick(*members) for _ in range(self.pick(3, 2, 1))])

    def each_row(self, body):
        return f"(for row in {self.table} do {body})"
