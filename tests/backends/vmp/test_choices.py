"""Choices that have unknowns to themselves go to EP, and those that share them go to VMP."""

import math

import numpy as np
import pytest

import funfer

YS = [0.9, 0.8, 1.0]
TWO = """data ys : real[]
let z = sample (Bernoulli(0.5))
let a, b = sample (Gaussian(0.0, 1.0)), sample (Gaussian(1.0, 1.0))
"""
SEEN = "observe (y = sample (Gaussian({}, 0.3)))".format
ALONE = {
    "a mean": TWO + f"for y in ys do {SEEN('(if z then a else b)')}\nz",
    "an item": TWO + f"for y in ys do {SEEN('[| a; b |].[if z then 0 else 1]')}\nz",
    "an observation": TWO + f"for y in ys do if z then {SEEN('a')} else {SEEN('b')}\nz",
    "a loop": TWO + f"if z then (for y in ys do {SEEN('a')}) else (for y in ys do {SEEN('b')})\nz",
    "a draw": TWO
    + "let x = if z then sample (Gaussian(0.0, 1.0)) else sample (Gaussian(1.0, 1.0))\n"
    + f"for y in ys do {SEEN('x')}\nz",
    "a group's mean": f"""data ys : real[]
let z = Array.init 2 (fun _ -> sample (Bernoulli(0.5)))
let a, b = Array.init 2 (fun _ -> sample (Gaussian(0.0, 1.0))), Array.init 2 (fun _ -> sample (Gaussian(1.0, 1.0)))
for g in 0 .. 1 do for y in ys do {SEEN("(if z.[g] then a.[g] else b.[g])")}
z.[0]""",
}
VECTORS = """data ys : real[]
let v, w = Array.init 2 (fun _ -> sample (Gaussian(0.0, 1.0))), Array.init 2 (fun _ -> sample (Gaussian(0.0, 1.0)))
let z = [| for y in ys -> sample (Bernoulli(0.5)) |]
"""
SHARED = {
    "by rows": VECTORS + f"for y in ys do {SEEN('(if sample (Bernoulli(0.5)) then v.[0] else w.[0])')}\nv",
    "by groups": VECTORS + f"for g in 0 .. 1 do for y in ys do {SEEN('(if z.[g] then v.[0] else w.[0])')}\nv",
    "through sums": VECTORS
    + "let s, t = [| for y in ys -> y * Array.sum v |], [| for y in ys -> y * Array.sum w |]\n"
    + "for i in 0 .. 2 do observe (1.0 = sample (Gaussian((if z.[i] then s.[i] else t.[i]), 0.3)))\nv",
}


def chance_of_the_first():
    """Under each case the observations are jointly Gaussian, with one covariance."""
    precision = np.linalg.inv(np.ones((3, 3)) + 0.3 * np.eye(3))
    first, second = (math.exp(-0.5 * gap @ precision @ gap) for gap in (np.array(YS), np.array(YS) - 1.0))
    return first / (first + second)


@pytest.mark.parametrize("picked", ALONE)
def test_auto_weighs_two_models_rightly(picked):
    posterior = funfer.compile(ALONE[picked]).infer(ys=YS)
    [name] = posterior
    assert posterior[name].mean == pytest.approx(chance_of_the_first(), abs=1e-4)


@pytest.mark.parametrize("picked", ALONE)
def test_vmp_warns_with_the_line(picked):
    with pytest.warns(UserWarning, match=r":4:\d+: this choice alone decides"):
        funfer.compile(ALONE[picked], engine="vmp").infer(ys=YS)


@pytest.mark.parametrize("how", SHARED)
def test_shared_unknowns_make_a_mixture(how):
    assert funfer.compile(SHARED[how]).infer(ys=YS, options=funfer.Options(effort="none")).engine == "vmp"


def test_a_draw_that_is_integrated_out_needs_no_warning():
    text = """let z = sample (Bernoulli(0.5))
let x = if z then sample (Gaussian(0.0, 1.0)) else sample (Gaussian(1.0, 1.0))
observe (0.9 = sample (Gaussian(x, 0.1)))
z"""
    assert funfer.compile(text, engine="vmp").infer()["z"].mean == pytest.approx(chance_of_the_first())
