"""Programs on which two stages once disagreed, or that generation seldom reaches."""

from dataclasses import replace

import pytest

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


POORLY_APPROXIMATED = {
    "the sd of a squashed heavy-tailed draw is 1.29 times too large": """
        let s = logistic (real (sample (NegativeBinomial(2.4, 2.4))))
        let t = logistic (sample (StudentT(1.9, 0.5 * s, 1.5 + s)))
        t, logistic (sample (Gamma(2.0 + t, rate = 1.5 + t)))""",
    "the sd of a posterior with two modes is 0.61 of the truth": """
        let x = sample (Gaussian(1.0, 1.25))
        observe (abs (sample (Gaussian(-0.5 - x, 1.0))) > 1.5)
        observe (-1.0 = sample (Gaussian(0.5 * x * (-0.5 - x), 1.25)))
        observe (abs (sample (Gaussian(x, 1.0))) > 1.5)
        x""",
}


@pytest.mark.xfail(raises=Disagreement, reason="EP is far off here, and gives no warning")
@pytest.mark.parametrize("name", POORLY_APPROXIMATED)
def test_an_approximate_answer_is_useful(name):
    family = replace(FAMILIES["mixed"], samplers=())
    assert "ep came near" in list(try_program(Program(POORLY_APPROXIMATED[name], {}), family))
