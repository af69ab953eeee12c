"""Random numbers, from the generator of the current context."""

import math

from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.hashing import GOLDEN, scramble
from funfer.backends.llvm.values import INT, REAL, Value, View
from funfer.backends.numerics.libm import exp, log

_FEW = 16.0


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
    """Strictly between 0 and 1."""
    return ((word >> 12).to(REAL) + 0.5) * 2.0**-52


def uniform(m: View) -> Value:
    return fraction(random_word(m))


def exponential(m: View) -> Value:
    return -log(uniform(m))


def below(code: Code, m: View, n: Value) -> Value:
    """A whole number. The last, partial run of n words is rejected."""
    word = code.cell(random_word(m) >> 1)
    with code.repeat(lambda: word.value - word.value % n + (n - 1) < 0):
        word.value = random_word(m) >> 1
    return word.value % n


def gaussian(code: Code, m: View) -> Value:
    return _polar(code, m).bits(REAL)


@subroutine
def _polar(code: Code, m: View) -> None:
    """Marsaglia's method."""
    with code.forever():
        x, y = 2.0 * uniform(m) - 1.0, 2.0 * uniform(m) - 1.0
        square = x * x + y * y
        with code.when(square < 1.0):
            code.leave((x * sqrt(-2.0 * log(square) / square)).bits())


def log_gamma(code: Code, m: View, shape: Value) -> Value:
    """The logarithm of a Gamma draw with scale 1, which itself underflows when the shape is small."""
    return _squeezed(code, m, shape).bits(REAL)


@subroutine
def _squeezed(code: Code, m: View, shape: Value) -> None:
    """Marsaglia and Tsang's method. Below a shape of 1, G(a) = G(a + 1) U ** (1 / a)."""
    with code.when(shape < 1.0):
        code.leave((log_gamma(code, m, shape + 1.0) - exponential(m) / shape).bits())
    d = shape - 1 / 3
    with code.forever():
        z = gaussian(code, m)
        root = 1.0 + z / sqrt(9.0 * d)
        log_cube = 3.0 * log(root)
        u = uniform(m)
        squeeze = u < 1.0 - 0.0331 * z * z * z * z
        with code.when((root > 0.0) & (squeeze | (log(u) < 0.5 * z * z + d * (1.0 - exp(log_cube) + log_cube)))):
            code.leave((log(d) + log_cube).bits())


def beta(code: Code, m: View, a: Value, b: Value) -> Value:
    log_odds = log_gamma(code, m, a) - log_gamma(code, m, b)
    return 1.0 / (1.0 + exp(-log_odds))


@subroutine
def binomial(code: Code, m: View, trials: Value, chance: Value) -> Value:
    """Halves the trials by drawing the median of their uniform numbers, which is a Beta."""
    n, p, count = code.cell(trials), code.cell(chance), code.cell(0)
    with code.repeat(lambda: n.value > int(_FEW)):
        rank = 1 + n.value // 2
        median = beta(code, m, rank.to(REAL), (n.value - rank + 1).to(REAL))
        is_success = median < p.value
        count.value += is_success.select(rank, 0)
        n.value = is_success.select(n.value - rank, rank - 1)
        p.value = is_success.select((p.value - median) / (1.0 - median), p.value / median)
    for _ in code.range(n.value):
        count.value += (uniform(m) < p.value).to(INT)
    return count.value


@subroutine
def poisson(code: Code, m: View, rate: Value) -> Value:
    """Counts the arrivals before the time `rate`. Most are skipped together, since their total wait is a Gamma."""
    left, count = code.cell(rate), code.cell(0.0)
    with code.repeat(lambda: left.value > _FEW):
        arrivals = floor(0.875 * left.value)
        wait = exp(log_gamma(code, m, arrivals))
        with code.when(wait > left.value):
            earlier = binomial(code, m, arrivals.to(INT) - 1, left.value / wait)
            code.leave((count.value + earlier.to(REAL)).to(INT))
        count.value += arrivals
        left.value -= wait
    product, least = code.cell(uniform(m)), exp(-left.value)
    with code.repeat(lambda: product.value > least):
        product.value *= uniform(m)
        count.value += 1.0
    return count.value.to(INT)


def cauchy(code: Code, m: View) -> Value:
    angle = math.pi * (uniform(m) - 0.5)
    return code.intrinsic("sin", angle) / code.intrinsic("cos", angle)
