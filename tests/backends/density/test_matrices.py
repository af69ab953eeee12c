"""The values and gradients of the primitives on whole arrays."""

import numpy as np
import pytest
from scipy import special, stats

MODEL = """data ys : real[]
data noise : real[][]
let n = Array.length ys
let u = Array.init n (fun _ -> sample (Gaussian(0.0, 1.0)))
let a = Matrix.add noise (Matrix.diagonal (Array.map sin u))
let spd = Matrix.add (Matrix.multiply a (Matrix.transpose a)) (Matrix.identity n)
let means = {}
for y, mean in Array.zip ys means do observe (y = sample (Gaussian(mean, 1.0)))
u"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "means"),
    [
        ("Matrix.solve a u", lambda a, u, ys, noise: np.linalg.solve(a, u)),
        ("Matrix.solve a ys", lambda a, u, ys, noise: np.linalg.solve(a, ys)),
        ("Matrix.solve noise u", lambda a, u, ys, noise: np.linalg.solve(noise, u)),
        (
            "[| for row in noise -> (Matrix.solve a row).[1] |]",
            lambda a, u, ys, noise: np.linalg.solve(a, noise.T)[1],
        ),
        (
            "Array.fold (fun v _ -> Matrix.solve (Matrix.add spd (Matrix.diagonal v)) ys) (Array.map exp u) [| 1; 2 |]",
            lambda a, u, ys, noise: np.linalg.solve(
                (spd := a @ a.T + np.eye(len(u))) + np.diag(np.linalg.solve(spd + np.diag(np.exp(u)), ys)), ys
            ),
        ),
        (
            "Matrix.apply (Matrix.cholesky spd) u",
            lambda a, u, ys, noise: np.linalg.cholesky(a @ a.T + np.eye(len(u))) @ u,
        ),
        ("[| for row in a -> logSumExp row |]", lambda a, u, ys, noise: special.logsumexp(a, axis=1)),
        ("softmax u", lambda a, u, ys, noise: special.softmax(u)),
    ],
)
def test_density_and_gradient(target_of, check_gradient, text, means):
    random = np.random.default_rng(3)
    ys, u, noise = random.normal(size=11), random.normal(size=11), random.normal(size=(11, 11))
    target = target_of(MODEL.format(text), ys=ys, noise=noise)
    expected = stats.norm.logpdf(u).sum() + stats.norm.logpdf(ys, means(noise + np.diag(np.sin(u)), u, ys, noise)).sum()
    assert target(u)[0] == pytest.approx(expected)
    check_gradient(target, u)
