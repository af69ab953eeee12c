"""Programs on which two stages once disagreed, or that generation seldom reaches."""

from dataclasses import replace

import pytest

import funfer

from .agreement import SAMPLERS, Disagreement
from .families import FAMILIES
from .trial import try_program
from .writer import Program

PROGRAMS = {
    "a bound guards a position": """
        let x = real (sample (DiscreteUniform(3)) - 1)
        observe (x > -0.5)
        let y = [| 1; 2 |].[int x]
        observe (x < 1.5)
        y""",
    "distributions meet in another order": """
        let flip () = sample (Bernoulli(0.4))
        let a = if flip () then DiscreteUniform(2) else Binomial(2, 0.3)
        let b = if flip () then Categorical([| 1.0; 3.0 |]) elif flip () then Binomial(3, 0.6) else DiscreteUniform(4)
        sample (if flip () then a else b)""",
    "zeros of two signs": """
        let flip = sample (Bernoulli(0.4))
        flip, logistic (1.0 / (if flip then 0.0 else -0.0))""",
    "comparisons of what is not finite": """
        let k = real (sample (DiscreteUniform(2)))
        log k < 1.0, 1.0 / k > 0.0, log k <= log k, abs (sqrt (k - 1.0)) > 1.0""",
    "a table that leaves a query half filled": """
        let flip p = sample (Bernoulli(p))
        let g = sample (query (let f = mem (fun i -> flip 0.5) in observe (f 1 || f 2); f))
        g 1, g 3, sample (query (observe (g 2 || flip 0.1); g 1 && g 4))""",
    "bounds that overlap or cross": """
        let x = sample (Gaussian(0.0, 1.0))
        (x < 1.0 || x > -1.0), (x > 1.0 && x < -1.0), (abs x < -1.0), (abs x > -1.0)""",
}


@pytest.mark.parametrize(
    "samplers", [(), pytest.param(SAMPLERS, marks=pytest.mark.slow)], ids=["no samplers", "samplers"]
)
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_stages_agree(name, samplers):
    family = replace(FAMILIES["finite"], samplers=samplers)
    assert "answered" in list(try_program(Program(PROGRAMS[name], {}), family))


def test_an_unused_array_of_negative_length_is_still_an_error():
    program = Program("data n : int\nlet unused = Array.create n 0\nn", {"n": -1})
    assert "fault" in list(try_program(program, FAMILIES["finite"]))


PRELUDE = "let flip p = sample (Bernoulli(p))\nlet k = sample (DiscreteUniform(3))\n"
GAUSSIAN = "let x = sample (Gaussian(0.0, 1.0))\n"
# What comes first decides: an error, or an observation that leaves no run to reach it.
IN_ORDER = {
    "a division after no run is left": ("impossible", "observe (k > 5)\n6 / 0"),
    "a position after two observations": ("impossible", "if k > 0 then observe false\nobserve (k > 0)\n[| 1 |].[3]"),
    "a length after no run is left": ("impossible", "observe (k = 1)\nobserve (k = 2)\nArray.create (0 - 1) 1"),
    "a division after a rare count": ("fault", "observe (sample (Poisson(1.0)) + k = 100)\n6 / 0"),
    "a position in a gate that is observed later": (
        "fault",
        "let b = if flip 0.5 then flip [| 0.1; 0.2 |].[k] else flip 0.3\nobserve (k < 2)\nobserve b\nk",
    ),
    "a position drawn in a loop in such a gate": (
        "fault",
        "let b = if k = 2 then flip (Array.sum [| for i in 0 .. 1 -> [| 0.1 |].[sample (DiscreteUniform(2))] |])"
        " else flip 0.3\nobserve (k < 2)\nobserve b\nk",
    ),
    "a position that such a gate keeps in range": (
        "answered",
        "let b = if k < 2 then flip [| 0.1; 0.2 |].[k] else flip 0.3\nobserve (k > 0)\nobserve b\nk",
    ),
    "an unused Dirichlet without counts": ("fault", "let unused = sample (Dirichlet([||]))\nk"),
    "an unused Dirichlet with counts": ("answered", "let unused = sample (Dirichlet([| 1.0; 2.0 |]))\nk"),
    "a division before bounds that cross": (
        "fault",
        f"let z = 6 / k\n{GAUSSIAN}observe (x > 1.0)\nobserve (x < 0.0)\nz",
    ),
    "a division before a gate rules it out": (
        "fault",
        f"let z = 6 / k\n{GAUSSIAN}observe (x > 1.0)\nif k = 0 then observe (x < 0.0)\nz",
    ),
    "a division before a conjugate count rules it out": (
        "fault",
        "let z = 6 / k\nlet p = sample (Beta(1.0, 1.0))\nobserve (k - 1 = sample (Binomial(3, p)))\nz",
    ),
}


@pytest.mark.parametrize("name", IN_ORDER)
def test_an_error_counts_just_if_a_run_reaches_it(name):
    outcome, text = IN_ORDER[name]
    events = list(try_program(Program(PRELUDE + text, {}), replace(FAMILIES["faulty"], samplers=())))
    assert outcome in events
    assert "ep agreed" in events


@pytest.mark.parametrize("engine", ["reference", "exact", "ep"])
def test_a_parameter_is_checked_where_it_is_drawn_however_late_the_draw_is_observed(engine):
    def infer(text):
        return funfer.compile(f"{PRELUDE}{text}\nobserve b\nk", engine=engine).infer()

    with pytest.raises(funfer.CompileError, match=r"but is 1\.5"):
        infer("let b = if k = 2 then flip 1.5 else flip 0.3\nobserve (k < 2)")
    with pytest.raises(funfer.CompileError, match="Categorical"):
        infer("let j = sample (Categorical([| 0.0; 0.0 |]))\nobserve (k > 5)\nlet b = (j = 1)")
    guard = "let b = if flip 0.5 then (observe (k < 2); flip 0.2) else (observe (k < 1); flip 0.1)"
    assert infer(f"{guard}\nif k = 2 then observe (flip 1.5)").k.mean == pytest.approx(0.4)


def test_no_run_reaches_a_division_after_bounds_that_cross():
    with pytest.raises(funfer.InferenceError, match="probability zero"):
        funfer.compile(f"{PRELUDE}{GAUSSIAN}observe (x > 1.0)\nobserve (x < 0.0)\nx, 6 / k", engine="ep").infer()


HARD_TO_APPROXIMATE = {
    "a squashed heavy-tailed draw": """
        let s = logistic (real (sample (NegativeBinomial(2.4, 2.4))))
        let t = logistic (sample (StudentT(1.9, 0.5 * s, 1.5 + s)))
        t, logistic (sample (Gamma(2.0 + t, rate = 1.5 + t)))""",
    "two modes": """
        let x = sample (Gaussian(1.0, 1.25))
        observe (abs (sample (Gaussian(-0.5 - x, 1.0))) > 1.5)
        observe (-1.0 = sample (Gaussian(0.5 * x * (-0.5 - x), 1.25)))
        observe (abs (sample (Gaussian(x, 1.0))) > 1.5)
        x""",
}


FAR_OFF = pytest.mark.xfail(raises=Disagreement, reason="EP is far off here, and gives no warning")


@pytest.mark.parametrize("name", ["a squashed heavy-tailed draw", pytest.param("two modes", marks=FAR_OFF)])
def test_an_approximate_answer_is_useful(name):
    family = replace(FAMILIES["mixed"], samplers=())
    assert "ep came near" in list(try_program(Program(HARD_TO_APPROXIMATE[name], {}), family))
