import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from funfer.compiler.frontend import limits
from funfer.compiler.ir import anf
from funfer.runtime.errors import CompileError

LONG = 1200  # More than Python's stack has frames.


def lines(template, count=LONG):
    return "".join(template.format(n=n, m=n + 1) + "\n" for n in range(count))


def depth(block):
    expressions = [let.expression for let in block.bindings if isinstance(let, anf.Let)]
    inner = [part for expression in expressions for part in vars(expression).values() if isinstance(part, anf.Block)]
    return 1 + max(map(depth, inner), default=0)


FLAT = {
    "lets": ("let x0 = 0\n" + lines("let x{m} = x{n} + 1 in") + f"x{LONG}", LONG),
    "sum": (" + ".join(["1"] * LONG), LONG),
    "conjunction": (" && ".join(["true"] * LONG), True),
    "pipe": ("1" + " |> abs" * LONG, 1),
    "array": ("Array.sum [|\n" + lines("  {m}") + "|]", LONG * (LONG + 1) // 2),
    "cons": ("match " + "1 :: " * LONG + "[] with [] -> 0 | x :: _ -> x", 1),
    "elif": ("let k = 777\nif k < 0 then 0\n" + lines("elif k = {n} then {m}") + "else 0", 778),
    "match": ("match 777 with\n" + lines("| {n} -> {m}") + "| _ -> 0", 778),
    "cases": ("type T =\n" + lines("| C{n}") + "match C777 with\n" + lines("| C{n} -> {m}"), 778),
    "functions": ("let f0 x = x\n" + lines("let f{m} x = if true then x else f{n} x") + f"f{LONG} 1", 1),
    "record": ("let r = {\n" + lines("  a{n} = {m}") + "}\nr.a777", 778),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow)
        if name in ("functions", "elif", "cases", "lets", "match", "record")
        else name
        for name in FLAT
    ],
)
def test_a_long_model_is_not_deep(compiled, run, name):
    text, value = FLAT[name]
    assert run(text).value == value
    assert depth(compiled(text).body) < 20


NESTED = {
    "brackets": ("(", "1", ")"),
    "sums": ("(1 + ", "1", ")"),
    "signs": ("- ", "pi", ""),
    "powers": ("1.0 ** ", "1.0", ""),
    "ifs": ("if true then ", "()", ""),
    "matches": ("match 1 with | 0 -> 1 | _ -> ", "1", ""),
    "loops": ("for i in [| 1 |] do ", "()", ""),
    "conjunctions": ("(true && ", "true", ")"),
    "observations": ("observe (() = ", "()", ")"),
    "folds": ("List.fold (fun a b -> ", "1", ") 0 []"),
    "lets": ("let f x = ", "1", " in f 1"),
}


@pytest.mark.parametrize("name", NESTED)
def test_nesting_meets_its_stated_limit_before_the_stack_ends(compiled, refused, name):
    before, inner, after = NESTED[name]
    assert depth(compiled(before * 20 + inner + after * 20).body) <= limits.MAX_BLOCK_DEPTH
    for count in (limits.MAX_NESTING // 2 - 1, limits.MAX_NESTING - 2):
        try:
            compiled(before * count + inner + after * count)
        except CompileError as error:
            assert "limit is" in error.message
    assert "limit is" in refused(before * LONG + inner + after * LONG).message


def test_block_depth_is_bounded(refused):
    level = "if false then 0 " + "elif false then 0 " * 3 + "else ("
    assert f"more than {limits.MAX_BLOCK_DEPTH} deep" in refused(level * 30 + "1" + ")" * 30).message


def pigeonholes(holes):
    """Arms that cover every way to put one pigeon too many into the holes, which takes exponential time to see."""

    def arm(cells, value):
        return ", ".join(value if (p, h) in cells else "_" for p in range(holes + 1) for h in range(holes))

    arms = [arm({(p, h) for h in range(holes)}, "false") for p in range(holes + 1)]
    arms += [arm({(p, h), (q, h)}, "true") for h in range(holes) for p in range(holes + 1) for q in range(p)]
    return "let f x =\n  match x with\n" + "".join(f"  | {arm} -> 1\n" for arm in arms) + "1"


EXPLOSIVE = {
    "doubled values": ("let p0 = 1\n" + lines("let p{m} = p{n}, p{n}", 60) + "1", "too large"),
    "doubled functions": ("let f0 x = x, x\n" + lines("let f{m} x = f{n} (f{n} x)", 60) + "1", "too large"),
    "deep types": ("let a0 = 1\n" + lines("let a{m} = [| a{n} |]") + "1", "too large"),
    "doubled aliases": ("type T0 = int\n" + lines("type T{m} = T{n} * T{n}", 60) + "1", "too large"),
    "doubled data": ("type T0 = A\n" + lines("type T{m} = C{m} of T{n} * T{n}", 25) + "data d : T25\n1", "too much"),
    "copies": ("let f0 x = 1\n" + lines("let f{m} x = f{n} (x, 1) + f{n} (x, true)", 40) + "f40 1", "too much"),
    "default": ("data d : int[] = Array.create 1000000000000 0\nd", "too much"),
    "patterns": (pigeonholes(7), "too intricate"),
    "text": (" " * (limits.MAX_SOURCE_LENGTH + 1), "longer than"),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if name in ("doubled data", "copies") else name for name in EXPLOSIVE],
)
def test_growth_is_refused(refused, name):
    text, says = EXPLOSIVE[name]
    assert says in refused(text).message


MODEL = """\
index Team
type Level = Low | High
type Tree = Leaf | Node of Tree lazy * real
data games : { home: Team; level: Level; gap: real option }[]
data noise : real * int = (0.5, 2)
let skill = [| for t in Team -> sample (Gaussian(0.0, sd = noise.1)) |]
let edge g = if g.level = High then 1 elif g.home = "Otters" then -1.5 else 0
let rec grow n = if n > 0 && sample (Bernoulli(0.5)) then Node (lazy (grow (n - 1)), 1) else Leaf
and depth (tree: Tree) =
    match tree, [1; 2] with
    | Node (below, _), x :: _ when x < 2 -> 1 + depth (force below)
    | _ -> List.sum [0 .. 2]
for g in games do
    let lead = skill.[g.home] + edge g ** 2
    match g.gap with
    | Some gap -> observe (gap = lead); observe (lead > 0.0)
    | None -> ()
let walk = games |> Array.scan (fun s g -> { s with x = s.x + edge g }) { x = 0.0 }
let coin = mem (fun i -> sample (query (observe true; i + 1)))
skill, walk, depth (grow (coin 3))
"""
PIECES = re.findall(r"\w+|\n *| +|\[\||\|\]|\|>|->|.", MODEL)
PLACES = st.integers(0, len(PIECES) - 1)
DAMAGE = st.tuples(PLACES, st.integers(0, 3), st.sampled_from(["", *sorted(set(PIECES))]) | st.text(max_size=2))


def test_the_undamaged_model_compiles(compiled):
    assert [result.name for result in compiled(MODEL).results] == ["skill", "walk.x", "value3"]


def check_damaged_text(compiled, damage):
    pieces = list(PIECES)
    for place, removed, inserted in damage:
        pieces[place : place + removed] = [inserted]
    try:
        compiled("".join(pieces))
    except CompileError as error:
        assert 0 <= error.span.start <= error.span.end <= len(error.span.source.text)
        assert re.match(r"m\.fun:\d+:\d+: error: ", str(error))
        assert "stack" not in error.message


@pytest.mark.parametrize("count", [50, pytest.param(400, marks=pytest.mark.slow)])
def test_damaged_text_gives_a_program_or_a_located_error(compiled, count):
    @settings(max_examples=count, derandomize=True, deadline=None, database=None)
    @given(st.lists(DAMAGE, min_size=1, max_size=3))
    def holds(damage):
        check_damaged_text(compiled, damage)

    holds()
