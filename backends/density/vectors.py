"""The distributions of vectors and matrices, in terms of scalar draws and densities. L is a Cholesky factor."""

import math
from collections.abc import Sequence

from funfer.backends.density.emitter import Emitter, integer, real
from funfer.backends.density.scalars import ScalarDraws
from funfer.backends.distributions.vectors import TOLERANCE
from funfer.backends.numerics.special import LOG_SQRT_TWO_PI
from funfer.backends.refusal import NoRule
from funfer.compiler.ir.imp import ONE, ZERO, Location, Operand

_GAMMA = "Gamma", "shape", "rate"


def draw(emit: Emitter, scalars: ScalarDraws, detail: Sequence[str], parameters: Sequence[Operand]) -> Operand:
    match detail[0]:
        case "Dirichlet":
            return _dirichlet(emit, scalars, *parameters)
        case "MultivariateGaussian":
            mean, matrix = parameters
            return _gaussian(emit, scalars, mean, matrix, is_precision=detail[-1] == "precision")
        case "Wishart":
            return _wishart(emit, scalars, *parameters)
    raise NoRule(f"a draw from `{detail[0]}`", emit.span)


def log_density(emit: Emitter, detail: Sequence[str], value: Operand, parameters: Sequence[Operand]) -> Operand:
    match detail[0]:
        case "Dirichlet":
            return _log_dirichlet(emit, value, *parameters)
        case "MultivariateGaussian":
            mean, matrix = parameters
            return _log_gaussian(emit, value, mean, matrix, is_precision=detail[-1] == "precision")
        case "Wishart":
            return _log_wishart(emit, value, *parameters)
    raise NoRule(f"observing a `{detail[0]}`", emit.span)


def spare_degrees(emit: Emitter, df: Operand, scale: Operand) -> Operand:
    """A Wishart needs this to be positive."""
    return emit("-", df, emit("real", emit("-", emit("length", scale), integer(1))))


def _dirichlet(emit: Emitter, scalars: ScalarDraws, counts: Operand) -> Operand:
    """Proportion i takes the share Beta(αᵢ, Σⱼ>ᵢ αⱼ) of what is left. Observed counts keep the shares independent."""
    n = emit("length", counts)
    last = emit("-", n, integer(1))
    sums_from_end = emit.scan(n, ZERO, lambda i, so_far: emit("+", so_far, emit.item(counts, emit("-", last, i))))

    def share(i: Location) -> Operand:
        return scalars.draw(("Beta", "a", "b"), (emit.item(counts, i), emit.item(sums_from_end, emit("-", last, i))))

    shares = emit.each(last, share)
    left = emit.scan(last, ONE, lambda i, rest: emit("*", rest, emit("-", ONE, emit.item(shares, i))))

    def proportion(i: Location) -> Operand:
        rest = emit.item(left, i)
        return emit.branch(emit("<", i, last), lambda: emit("*", rest, emit.item(shares, i)), lambda: rest)

    return emit.each(n, proportion)


def _transposed(emit: Emitter, matrix: Operand) -> Location:
    n = emit("length", matrix)
    return emit.each(n, lambda i: emit.each(n, lambda j: emit.item(matrix, j, i)))


def _gaussian(emit: Emitter, scalars: ScalarDraws, mean: Operand, matrix: Operand, is_precision: bool) -> Operand:
    """mean + L z for a covariance, and mean + L⁻ᵀ z for a precision, where z is a standard Gaussian vector."""
    n, root = emit.common_length(mean, matrix), emit("cholesky", matrix)
    if is_precision:
        root = _transposed(emit, emit("invert_lower", root))
    z = emit.each(n, lambda _: scalars.standard_gaussian())
    return emit.each(n, lambda i: emit("+", emit.item(mean, i), emit("dot", emit.item(root, i), z)))


def _wishart(emit: Emitter, scalars: ScalarDraws, df: Operand, scale: Operand) -> Operand:
    """Bartlett's (L A)(L A)ᵀ, where Aᵢᵢ² is χ² with df − i degrees of freedom, and A has standard Gaussians below."""
    n, factor = emit("length", scale), emit("cholesky", scale)

    def entry(i: Location, j: Location) -> Operand:
        def root_of_chi_square() -> Operand:
            shape = emit("*", real(0.5), emit("-", df, emit("real", i)))
            return emit("sqrt", scalars.draw(_GAMMA, (shape, real(0.5))))

        return emit.branch(
            emit("<", j, i),
            scalars.standard_gaussian,
            lambda: emit.branch(emit("=", i, j), root_of_chi_square, lambda: ZERO),
        )

    columns = emit.each(n, lambda j: emit.each(n, lambda i: entry(i, j)))
    root = emit.each(n, lambda i: emit.each(n, lambda j: emit("dot", emit.item(factor, i), emit.item(columns, j))))
    return emit.each(n, lambda i: emit.each(n, lambda j: emit("dot", emit.item(root, i), emit.item(root, j))))


def _log_dirichlet(emit: Emitter, x: Operand, counts: Operand) -> Operand:
    """The density of Gamma(αᵢ, 1) at each xᵢ has all the factors but Γ(Σ α), and has e⁻¹ besides."""

    def term(i: Location) -> Operand:
        return emit("log_density", emit.item(x, i), emit.item(counts, i), ONE, detail=_GAMMA)

    terms = emit.total(emit.common_length(x, counts), term)
    sums_to_one = emit("within", emit("sum", x), real(1 - TOLERANCE), real(1 + TOLERANCE), detail=("<", "<"))
    constant = emit("+", emit("lgamma", emit("sum", counts)), ONE)
    return emit("+", emit("+", terms, constant), emit("log_indicator", sums_to_one))


def _log_gaussian(emit: Emitter, x: Operand, mean: Operand, matrix: Operand, is_precision: bool) -> Operand:
    """Σ (log Wᵢᵢ − zᵢ² / 2 − log √(2π)) with z = W (x − mean). W is L⁻¹ for a covariance, Lᵀ for a precision."""
    n, factor = emit.common_length(mean, matrix), emit("cholesky", matrix)
    whitening = _transposed(emit, factor) if is_precision else emit("invert_lower", factor)
    residual = emit.each(emit.common_length(x, mean), lambda i: emit("-", emit.item(x, i), emit.item(mean, i)))

    def term(i: Location) -> Operand:
        z = emit("dot", emit.item(whitening, i), residual)
        misfit = emit("+", emit("*", real(0.5), emit("*", z, z)), real(LOG_SQRT_TWO_PI))
        return emit("-", emit("log", emit.item(whitening, i, i)), misfit)

    return emit.total(n, term)


def _log_wishart(emit: Emitter, x: Operand, df: Operand, scale: Operand) -> Operand:
    """With x = M Mᵀ, scale = L Lᵀ and A = L⁻¹ M, it is a sum over the rows i of

    (df − n − 1) log Mᵢᵢ − df log Lᵢᵢ − |Aᵢ|² / 2 − log Γ((df − i) / 2) − df log(2) / 2 − i log(π) / 2.
    """
    n, root = emit.common_length(x, scale), emit("cholesky", x)
    columns, whitening = _transposed(emit, root), emit("invert_lower", emit("cholesky", scale))
    power = emit("-", df, emit("real", emit("+", n, integer(1))))

    def term(i: Location) -> Operand:
        row, above = (
            emit.each(n, lambda j: emit("dot", emit.item(whitening, i), emit.item(columns, j))),
            emit("real", i),
        )
        of_value = emit("*", power, emit("log", emit.item(root, i, i)))
        of_scale = emit("*", df, emit("log", emit("*", real(math.sqrt(0.5)), emit.item(whitening, i, i))))
        misfit = emit("*", real(0.5), emit("dot", row, row))
        log_gamma = emit("lgamma", emit("*", real(0.5), emit("-", df, above)))
        constant = emit("+", log_gamma, emit("*", real(0.5 * math.log(math.pi)), above))
        return emit("-", emit("+", of_value, of_scale), emit("+", misfit, constant))

    return emit.total(n, term)
