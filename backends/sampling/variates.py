"""Random numbers, from the generator of the current context."""

import math
from dataclasses import dataclass

from funfer.backends.llvm.arithmetic import Real
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import GOLDEN, scramble
from funfer.backends.llvm.values import INT, REAL, Value, View
from funfer.backends.numerics.libm import exp, log

_FEW = 16.0  # up to so many trials or expected arrivals, each is simulated


def sqrt(x: Value) -> Value:
    return x.code.intrinsic("sqrt", x)


def floor(x: Value) -> Value:
    return x.code.intrinsic("floor", x)


def random_word(m: View) -> Value:
    """SplitMix64. Its state is one word, so a run is named by its seed."""
    context = m.context
    context.random = state = context.random + GOLDEN
    return scramble(state)


def fraction(word: Value) -> Value:
    """Strictly between 0 and 1: the middle of one of 2⁵² equal intervals, which the word's top bits pick."""
    return ((word >> 12).to(REAL) + 0.5) * 2.0**-52


def uniform(m: View) -> Value:
    return fraction(random_word(m))


def exponential(m: View) -> Value:
    return -log(uniform(m))


def below(code: Code, m: View, n: Value) -> Value:
    """A uniform integer from 0 to n − 1, as a 63-bit word modulo n.

    The words fall into blocks of n. One in the last, partial block is rejected: there the block's end overflows.
    """
    word = code.cell(random_word(m) >> 1)

    def is_in_partial_block() -> Value:
        block_start = word.value - word.value % n
        return block_start + (n - 1) < 0

    with code.repeat(is_in_partial_block):
        word.value = random_word(m) >> 1
    return word.value % n


def gaussian(code: Code, m: View) -> Value:
    return _polar(code, m).bits(REAL)


@subroutine
def _polar(code: Code, m: View) -> None:
    """Marsaglia's polar method: for (x, y) uniform in the unit disc and s = x² + y², x √(−2 log s / s) is Gaussian."""
    with code.forever():
        x = 2.0 * uniform(m) - 1.0
        y = 2.0 * uniform(m) - 1.0
        s = x * x + y * y
        with code.when(s < 1.0):
            code.leave((x * sqrt(-2.0 * log(s) / s)).bits())


def log_gamma(code: Code, m: View, shape: Value) -> Value:
    """The logarithm of a Gamma draw with scale 1, which itself underflows when the shape is small."""
    return _squeezed(code, m, shape).bits(REAL)


@subroutine
def _squeezed(code: Code, m: View, shape: Value) -> None:
    """Marsaglia and Tsang's method.

    With d = shape − ⅓ and a standard Gaussian z, it proposes d v for v = (1 + z / √(9 d))³, and accepts if v > 0 and
    log u < z² / 2 + d (1 − v + log v). Below a shape of 1, it uses Gamma(a) = Gamma(a + 1) u^(1/a).
    """
    with code.when(shape < 1.0):
        code.leave((log_gamma(code, m, shape + 1.0) - exponential(m) / shape).bits())
    d = shape - 1 / 3
    with code.forever():
        z = gaussian(code, m)
        cube_root = 1.0 + z / sqrt(9.0 * d)
        log_v = 3.0 * log(cube_root)
        u = uniform(m)
        passes_squeeze = u < 1.0 - 0.0331 * z * z * z * z  # a lower bound on the probability of acceptance
        passes_test = log(u) < 0.5 * z * z + d * (1.0 - exp(log_v) + log_v)
        with code.when((cube_root > 0.0) & (passes_squeeze | passes_test)):
            code.leave((log(d) + log_v).bits())


def beta(code: Code, m: View, a: Value, b: Value) -> Value:
    """X / (X + Y), for Gamma draws X and Y with the shapes a and b."""
    log_odds = log_gamma(code, m, a) - log_gamma(code, m, b)
    return 1.0 / (1.0 + exp(-log_odds))


@subroutine
def binomial(code: Code, m: View, trials: Value, probability: Value) -> Value:
    """Counts how many of n uniform numbers are below p, halving n at each step.

    The k-th smallest of them is a Beta(k, n − k + 1). If it is below p, so are k of the numbers, and the other n − k
    are uniform above it. Otherwise only the k − 1 that are uniform below it can count.
    """
    n = code.cell(trials)
    p = code.cell(probability)
    successes = code.cell(0)
    with code.repeat(lambda: n.value > int(_FEW)):
        k = 1 + n.value // 2
        median = beta(code, m, k.to(REAL), (n.value - k + 1).to(REAL))
        is_below = median < p.value
        successes.value += is_below.select(k, 0)
        n.value = is_below.select(n.value - k, k - 1)
        p.value = is_below.select((p.value - median) / (1.0 - median), p.value / median)
    for _ in code.range(n.value):
        successes.value += (uniform(m) < p.value).to(INT)
    return successes.value


@subroutine
def poisson(code: Code, m: View, rate: Value) -> Value:
    """Counts the arrivals of a Poisson process of rate 1 before the time `rate`.

    Most are skipped together, since the wait for k arrivals is a Gamma(k). If the k-th comes too late, the k − 1 before
    it are uniform over the wait, so the number of them that are in time is binomial.
    """
    time_left = code.cell(rate)
    count = code.cell(0.0)
    with code.repeat(lambda: time_left.value > _FEW):
        k = floor(0.875 * time_left.value)
        wait = exp(log_gamma(code, m, k))
        with code.when(wait > time_left.value):
            in_time = binomial(code, m, k.to(INT) - 1, time_left.value / wait)
            code.leave((count.value + in_time.to(REAL)).to(INT))
        count.value += k
        time_left.value -= wait
    # Each further wait is −log u, so the arrivals are in time while the product of the u is above exp(−time left).
    product = code.cell(uniform(m))
    least = exp(-time_left.value)
    with code.repeat(lambda: product.value > least):
        product.value *= uniform(m)
        count.value += 1.0
    return count.value.to(INT)


def cauchy(code: Code, m: View) -> Value:
    """The tangent of a uniform angle."""
    angle = math.pi * (uniform(m) - 0.5)
    return code.intrinsic("sin", angle) / code.intrinsic("cos", angle)


@dataclass(frozen=True)
class Generator:
    """The `RandomSource` whose state is `m.context.random`."""

    code: Code
    m: View

    def uniform(self) -> Real:
        return uniform(self.m)

    def exponential(self) -> Real:
        return exponential(self.m)

    def gaussian(self) -> Real:
        return gaussian(self.code, self.m)

    def cauchy(self) -> Real:
        return cauchy(self.code, self.m)

    def beta(self, a: Real, b: Real) -> Real:
        return beta(self.code, self.m, self.code.value(a), self.code.value(b))

    def below(self, n: Real) -> Real:
        return below(self.code, self.m, self.code.value(n))

    def binomial(self, n: Real, p: Real) -> Real:
        return binomial(self.code, self.m, self.code.value(n), self.code.value(p))

    def poisson(self, rate: Real) -> Real:
        return poisson(self.code, self.m, self.code.value(rate))

    def log_gamma(self, shape: Real) -> Real:
        return log_gamma(self.code, self.m, self.code.value(shape))
