import pytest

from funfer.compiler.ir import anf
from funfer.compiler.ir.anf_text import show
from funfer.compiler.ir.families import NAMED

LEVEL = "type Level = Low | Mid | High\n"
LISTED = "let rec digits xs = match xs with [] -> 0 | x :: rest -> x + 10 * digits rest\n"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("let twice x = x + x\ntwice 2, twice 1.5", (4, 3.0)),
        ("let half x = x / 2\nhalf 7, half 7.0", (3, 3.5)),
        ("-7 / 2, -7 % 2, 1 / 2 + 0.0, real (7 / 2), int 2.9, float 2.5", (-3, -1, 0.5, 3.0, 2, 2.5)),
        ("let age r = r.age\nage { age = 1 }, age { a = true; age = 2.5 }", (1, 2.5)),
        ("let f r = r.a.b + 1\nf { a = { b = 1.5 } }, f { a = { a = (); b = 1 } }", (2.5, 2)),
        ("let older r = { r with age = r.age + 1 }\nolder { age = 1; z = true }", (2, True)),
        ("let second p = p.2\nsecond (1, true), second (1, 2.5, 3)", (True, 2.5)),
        (LEVEL + "let at a k = a.[k]\nat [| 5 |] 0, at [| for l in Level -> l = Mid |] Mid", (5, True)),
        (
            "let f x =\n    let pair y = x, y\n    pair 1, pair true\nf 2.5, f ()",
            (((2.5, 1), (2.5, True)), ((None, 1), (None, True))),
        ),
        ("let id x = x\nlet same = id\nsame 1, same id true", (1, True)),
        ("let none, size = 0, List.length\nlet e = []\nsize (1 :: e) + none, List.length (true :: e)", (1, 1)),
        ("let add a b = a + b\nlet inc = add 1\ninc 2.5", 3.5),
        ("let (a: real), b = 1, 2\na, b", (1.0, 2)),
        ("let x = 1\nlet f () = x\nlet x = 2\nf () + 10 * x", 21),
        ("let x = 1\nlet y = (let x = 5 in x)\nx + y", 6),
        ("let abs x = 7\nlet Array = { sum = 1 }\nabs -1, Array.sum", (7, 1)),
        ("let rec size xs = match xs with [] -> 0 | _ :: r -> 1 + size r\nsize [1; 2], size [true]", (2, 1)),
        ("let rec f x n = if n = 0 then x else g x (n - 1)\nand g x n = f x n\nf 1.5 2, g true 1", (1.5, True)),
        ("Array.init 3 (fun i -> i * i), Array.create 2 true", ([0, 1, 4], [True, True])),
        ("Array.fold (-) 10 [| 1; 2 |], Array.scan (*) 1 [| 2.0; 3.0 |]", (7, [1.0, 2.0, 6.0])),
        ("Array.zip [| 1; 2 |] [| true; false |]", [(1, True), (2, False)]),
        ("Array.map (Array.map abs) [| [| -1 |]; [||] |]", [[1], []]),
        ("let total = Array.fold (+) 0.0\ntotal [| 1; 2 |], dot [| 1; 2 |] [| 3; 4 |]", (3.0, 11.0)),
        ("[| for i in 3 .. 1 -> i |], [| for i in -1 .. 1 -> i |]", ([], [-1, 0, 1])),
        ("data n : int = -2\n[| 0 .. n |], [| 1 .. n |], [| n .. 0 |], [| 1 .. -n |]", ([], [], [-2, -1, 0], [1, 2])),
        (LISTED + "digits (List.rev [1; 2; 3]), digits (1 :: 2 :: [3] @ [4])", (123, 4321)),
        (LISTED + "digits (List.map (fun x -> x + 1) [1; 2]), digits (List.init 3 (fun i -> i + 1))", (32, 321)),
        (
            LISTED + "digits (List.ofArray [| 1; 2 |]), digits [1 .. 3], digits [for i in 1 .. 2 -> 2 * i]",
            (21, 321, 42),
        ),
        (LEVEL + LISTED + "digits (List.ofArray [| for l in Level -> if l < High then 1 else 2 |])", 211),
        ("List.sum [1.5; 2], List.length [], List.fold (fun a x -> 10 * a + x) 0 [1; 2]", (3.5, 0, 12)),
        ("match [1; 2] with | [] -> 0 | [a] -> a | [a; b] -> a + b | _ -> 9", 3),
        ("match Some (1, None) with | Some (n, Some m) -> n + m | Some (n, None) when n > 1 -> 5 | _ -> 6", 6),
        ("match 1, true with | (0 | 1), false -> 1 | (1 | 2), true -> 2 | _ -> 3", 2),
        ("match 2.0 with | 2 -> true | _ -> false", True),
        (LEVEL + 'match Level.Mid with | "Low" -> 1 | Level.Mid -> 2 | High -> 3', 2),
        (LEVEL + 'High = "High", max Low Mid', (True, 1)),
        ("type Box = Box of int * real\nlet (Box (n, _)) = Box (1, 2)\nn", 1),
        ("Array.map Some [| 1 |] = [| Some 1 |]", True),
        (
            "type S = Cons of int * S lazy\nlet rec up n = Cons (n, lazy (up (n + 1)))\n"
            "match up 1 with Cons (_, s) -> match force s with Cons (n, _) -> n",
            2,
        ),
    ],
)
def test_value(run, text, value):
    assert repr(run(text).value) == repr(value)


@pytest.mark.parametrize(
    ("text", "observed"),
    [
        ("observe (1.0 = 2.0 && 1 < 2 && (3 = 4))", [(1.0, 2.0), True, (3, 4)]),
        ("observe (1.0 = 2.0 || false); observe (not (1 = 1))", [False, False]),
        ("observe (1 < 2 = true)", [(True, True)]),
        ("false && say 1, true || say 2, true && say 3", [3]),
        ("Array.create 3 (say 1)", [1]),
        ("{ z = say 1; a = say 2 }, [say 3; say 4], say 5 :: say 6 :: []", [1, 2, 3, 4, 5, 6]),
        ("List.map say [1; 2], List.init 2 say", [1, 2, 0, 1]),
        ("say 1 |> (=) (say 2)", [1, 2]),
        ("match 1 with | 0 when say 1 -> () | n when not (say 2) -> () | _ when say 3 -> () | _ -> ()", [2, 3]),
        ("let later = lazy (say 1)\nsay 2", [2]),
        ("Array.map (fun n -> observe n) [| 1; 2 |]\n()", [1, 2]),
    ],
)
def test_order_of_effects(run, text, observed):
    assert run("let say (n: int) = observe n; true\n" + text).observed == observed


@pytest.mark.parametrize("taken", [0, 3, 4, 57, 99, 100])
def test_long_chain_tests_in_order_and_takes_one_branch(run, taken):
    branches = " elif ".join(f"is {n} then (observe {1000 + n}; {n})" for n in range(100))
    outcome = run(f"let is n = observe n; n >= {taken}\nif {branches} else (observe 1100; 100)")
    assert outcome.value == taken
    assert outcome.observed == [*range(min(taken + 1, 100)), 1000 + taken]


@pytest.mark.parametrize(
    ("text", "parameters"),
    [
        ("Gaussian(1, sd = 2)", (("mean", 1.0), ("sd", 2.0))),
        ("Gaussian(variance = 2, mean = 1)", (("mean", 1.0), ("variance", 2.0))),
        ("Gaussian (1, sd = 4.0 |> sqrt)", (("mean", 1.0), ("sd", 2.0))),
        ("let both = 1.0, 2.0 in Gaussian both", (("mean", 1.0), ("variance", 2.0))),
        ("(1.0, 2.0) |> Gaussian", (("mean", 1.0), ("variance", 2.0))),
        ("let G = Gaussian in G(1, precision = 2)", (("mean", 1.0), ("precision", 2.0))),
    ],
)
def test_parameters_of_a_distribution(run, text, parameters):
    assert run(f"let d = ({text})\n()").distributions == [("Gaussian", *parameters)]


@pytest.mark.parametrize("family", NAMED.values(), ids=NAMED)
def test_every_parameterisation_of_every_family_compiles(compiled, family):
    values = {"int": "2", "real": "0.5", "vector": "[| 1 |]", "weights": "[| 1 |]", "matrix": "[| [| 1 |] |]"}
    *leading, final = family.parameters
    for last in (final, *family.alternatives):
        arguments = ", ".join([*(values[p.sort] for p in leading), f"{last.name} = {values[last.sort]}"])
        assert compiled(f"sample ({family.name}({arguments}))").body.bindings[-2].expression.parameters[-1] == last.name


def test_built_ins_leave_no_function_behind(compiled):
    text = (
        "[| 1.0 |] |> Array.map (fun x -> -x) |> Array.map exp |> Array.scan (fun s x -> s + x) 0 |> Array.fold max 0"
    )
    assert "fun" not in show(compiled(text))


def test_a_function_is_copied_once_for_each_type(compiled):
    program = compiled("let twice x = x + x\nlet unused x = x\ntwice 1, twice 2, twice 1.0")
    assert [let.variable.name for let in program.body.bindings if isinstance(let.expression, anf.Lambda)] == [
        "twice"
    ] * 2


def test_printed_form(compiled):
    text = (
        "index Team\ndata rows : { team: Team; y: real option }[]\n"
        "let skill, on = [| for t in Team -> sample (Gaussian(0, sd = 1)) |], sample (Bernoulli(0.5))\n"
        "for r in rows do\n    match r.y with\n    | Some y -> observe (y = skill.[r.team])\n    | None -> ()\n"
        "skill"
    )
    assert show(compiled(text)).splitlines() == [
        "index Team",
        "data rows : { team: Team; y: real option }[]",
        "let %1 : int = size Team",
        "let skill : real[Team] = for t < %1 do",
        "    let %2 : real dist = Gaussian(mean = 0.0, sd = 1.0)",
        "    let %3 : real = sample %2",
        "    %3",
        "let %4 : bool dist = Bernoulli(p = 0.5)",
        "let on : bool = sample %4",
        "let %5 : int = length rows",
        "let %6 : unit[] = for %7 < %5 do",
        "    let r : { team: Team; y: real option } = rows.[%7]",
        "    let %8 : real option = r.y",
        "    let %9 : bool = %8 is Some",
        "    let %10 : unit = if %9 then",
        "        let y : real = %8 as Some",
        "        let %11 : Team = r.team",
        "        let %12 : real = skill.[%11]",
        "        let %13 : unit = observe y = %12",
        "        ()",
        "    else",
        "        ()",
        "    ()",
        "skill",
        "result skill at the whole",
    ]
