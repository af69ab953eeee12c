"""The tables of `docs/language.md` list what the front end has: no more, and no less."""

import re
from pathlib import Path

from funfer.backends.evaluator.graphs import MAX_REPEATS
from funfer.compiler.frontend import limits, parse, prelude, signatures
from funfer.compiler.frontend.scope import Builtin, Scope
from funfer.compiler.frontend.tokens import KEYWORDS
from funfer.compiler.ir.families import Family
from funfer.compiler.lowering.builder import MAX_STEPS
from funfer.compiler.lowering.lower import MAX_DEPTH
from funfer.runtime.errors import Source, Span

PAGE = (Path(__file__).parents[3] / "docs" / "language.md").read_text("utf-8")
# Each is a list of rows, of which the first is the header.
TABLES = [
    [[cell.strip().replace(r"\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in (header, *lines)]
    for header, _, *lines in map(str.splitlines, re.findall(r"(?:^\|.*\n)+", PAGE, re.MULTILINE))
]

FAMILIES = {name: meaning for name, meaning in Scope().names.items() if isinstance(meaning, Family)}
BUILT_IN = [*(name for name, meaning in Scope().names.items() if isinstance(meaning, Builtin)), *prelude.names()]
FUNCTIONS = {name for name in BUILT_IN if name[0].isalpha()} - {"Truncated"}
TYPES = {"position": "int", "counts": "int[]", "vector": "real[]", "weights": "real[]", "matrix": "real[][]"}


def table(heading):
    [rows] = [rows for header, *rows in TABLES if header[0] == heading]
    return rows


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def arity(name):
    if name in prelude.names():
        return len(prelude.copy_at(name, Span(Source("", ""), 0, 0)).parameters)
    return signatures.arity(name)


def calls():
    """The name and the number of arguments of each call such as `Array.map f xs` that is a table's entry."""
    for header, *rows in TABLES:
        entries = (row[1 if header[0] == "Built in" else 0] for row in rows)
        for name, *arguments in (form.split() for entry in entries for form in quoted(entry)):
            if name in FUNCTIONS and arguments and all(a.isidentifier() and a not in FUNCTIONS for a in arguments):
                yield name, len(arguments)


def test_the_distributions_with_their_parameters_and_types():
    listed = [
        (*quoted(call), quoted(others), quoted(gives)[0])
        for call, others, gives, _ in table("Distribution")
        if not call.startswith("`Truncated(")
    ]
    expected = [
        (
            f"{name}({', '.join(parameter.name for parameter in family.parameters)})",
            [f"{parameter.name} =" for parameter in family.alternatives],
            TYPES.get(family.yields, family.yields),
        )
        for name, family in FAMILIES.items()
    ]
    assert sorted(listed) == sorted(expected)


def test_truncation_is_written_as_listed(compiled):
    [call] = [call for row in table("Distribution") for call in quoted(row[0]) if call.startswith("Truncated(")]
    compiled(f"let d, a, b = Gaussian(0.0, 1.0), 0.0, 1.0\nsample ({call})")


def test_the_built_in_functions():
    listed = []
    for group, entry in table("Built in"):
        module = "".join(quoted(group))
        for words in map(str.split, quoted(entry)):
            is_call = all(module + word not in FUNCTIONS for word in words[1:])
            listed += [module + name for name in (words[:1] if is_call else words)]
    assert sorted(listed) == sorted(FUNCTIONS)


def test_each_call_shown_has_the_right_number_of_arguments():
    assert [(name, count) for name, count in calls() if count != arity(name)] == []


def test_each_function_of_arrays_matrices_and_dates_has_a_row():
    modules = ("Array.", "Matrix.", "Date.")
    entries = (form.split()[0] for _, *rows in TABLES for row in rows for form in quoted(row[0]))
    shown = {name for name in entries if name.startswith(modules) and name not in modules}
    assert shown == {name for name in FUNCTIONS if name.startswith(modules)}


def test_the_reserved_words():
    [words] = [words for kind, words in table("Element") if kind == "Reserved"]
    assert sorted(words.strip("`").split()) == sorted(KEYWORDS)


def test_the_infix_operators_in_their_order():
    levels = [set(level.split()) for level in reversed(parse._LOOSEST_FIRST)]
    infix = set().union(*levels)
    listed = (infix.intersection(quoted(part)) for row in table("Operator") for part in row[0].split(" then "))
    assert [level for level in listed if level] == levels


def test_the_limits():
    def numbers(cell):
        return [int(n.replace(",", "")) for n in re.findall(r"\d[\d,]*", cell.replace("2³¹ − 2", str(2**31 - 2)))]

    assert {what: numbers(limit) for what, limit in table("What")} == {
        "Source text, with all that it loads": [limits.MAX_SOURCE_LENGTH],
        "Files that load one another": [limits.MAX_LOAD_DEPTH],
        "Constructs inside one another": [limits.MAX_NESTING, limits.MAX_BLOCK_DEPTH],
        "A type": [limits.MAX_TYPE_SIZE, limits.MAX_TYPE_DEPTH],
        "Checking types and patterns": [limits.BASE_STEPS, limits.STEPS_PER_CHARACTER],
        "Inlining": [MAX_STEPS, MAX_DEPTH],
        "A loop": [MAX_REPEATS],
    }
