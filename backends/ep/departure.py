"""How far each site's tilted distribution is from a Gaussian, and products with the matrix that adds those up.

A site's *departure* is |skewness| + 0.6 |excess kurtosis| of its form under the tilted distribution. With that weight,
a Gaussian that is cut on both sides has about the same departure as one cut on one side, when either cut comes so near
that under 1% of the mass is left beyond its 95% interval.
"""

import math

from funfer.backends.ep.nonlinear_tasks import inverse_or_zero, new_nodes, rule_address, sites_in_use
from funfer.backends.ep.quadrature_grid import HERMITE
from funfer.backends.ep.rows import Natural, parameter, terms
from funfer.backends.llvm.arithmetic import Real, absolute, floor, sqrt
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import REAL, Type, View
from funfer.backends.numerics.special import exp
from funfer.backends.numerics.tilted_moments import RULES
from funfer.runtime.abi.binding import PARAMETERS
from funfer.runtime.abi.nonlinear import NODES, SiteUse

_LANES = 8  # fewer than a sweep's, since this runs once and should compile quickly
_KURTOSIS = 0.6
_UNRESOLVED = 3.0  # the departure charged for each unit by which quadrature misses the tilted variance
_GOLDEN = 0.5 * (math.sqrt(5.0) - 1.0)


def _departure(skewness: Real, kurtosis: Real) -> Real:
    return absolute(skewness) + _KURTOSIS * absolute(kurtosis)


def of_truncations(name: str, code: Code, table: View, cavities: View, out: View) -> None:
    """Multiplying a density by exp(t u) changes its variance V at the rate κ₃, and that at the rate κ₄.

    The same factor moves the cavity's mean by t times its variance. So the cumulants are differences of the tilted
    variance between three cavities. The step is t = 1 / √V, which moves the tilted mean by about one sd.
    """
    width = len(PARAMETERS[name])
    variances = code.scratch(REAL, 3 * _LANES).lanes(_LANES)
    for block in code.range((table.count + (_LANES - 1)) // _LANES):
        rows = (table.parameter + block * _LANES * width).of(Type(REAL.scalar, _LANES * width))[0]
        noise, *bounds = (rows.shuffle(list(range(k, _LANES * width, width))) for k in range(width))
        mean, variance = cavities.mean.lanes(_LANES)[block], cavities.variance.lanes(_LANES)[block]
        variances[0] = variance  # the first turn takes no step, and replaces this
        for turn in code.range(3):
            direction = (turn == 2).select(-1.0, turn.to(REAL))
            tilt = RULES[name](mean + direction * variance / sqrt(variances[0]), variance + noise, *bounds)
            variances[turn] = variance * (tilt.remaining + tilt.curvature * noise)
        middle, higher, lower = variances[0], variances[1], variances[2]
        skewness, kurtosis = 0.5 * (higher - lower) / middle, (higher + lower) / middle - 2.0
        out.weight.lanes(_LANES)[block] = _departure(skewness, kurtosis) / middle


def of_nonlinear_sites(code: Code, binding: View, forms: View, out: View) -> None:
    """For sites of one input and no noise. `forms` has the posterior of the table's rows.

    The tilted density is the posterior times the site over its message, and is summed at the posterior's Gauss–Hermite
    nodes z. At a fixed point z has the variance 1 under it, unless the site is too sharp for the nodes.
    """
    table, z = binding.nonlinear, code.vector(HERMITE.nodes)
    for _, site in sites_in_use(code, binding, SiteUse.ALWAYS):
        with code.when(site.rows == 1):
            mean, variance = forms.mean[site.row], forms.variance[site.row]
            from_mean = sqrt(variance) * z
            nodes = new_nodes(code, binding, site)
            nodes.u.lanes(NODES)[0] = parameter(table, "nonlinear", site.row, "offset") + mean + from_mean
            code.call(rule_address(binding, site), nodes)

            message = Natural.at(table.message, site.row)
            log_message = (message.shift - message.precision * (mean + 0.5 * from_mean)) * from_mean
            log_tilted = nodes.log.lanes(NODES)[0] - log_message - 0.5 * z * z
            mass = code.vector(HERMITE.weights) * exp(log_tilted - log_tilted.largest())
            probability = mass / mass.total()
            centred = z - (probability * z).total()
            square = centred * centred
            second, third, fourth = (
                (probability * power).total() for power in (square, square * centred, square * square)
            )
            departure = _departure(third / (second * sqrt(second)), fourth / (second * second) - 3.0)
            out.weight[site.row] = (departure + _UNRESOLVED * absolute(second - 1.0)) * inverse_or_zero(variance)


def multiply(code: Code, table: View, departures: View, product: View) -> None:
    """Does what the `Product` asks, for one table."""
    along_row, weights, vector, result = code.cell(0.0), departures.weight, product.vector, product.result
    is_first_product = product.is_start != 0
    for row in code.range(table.count):
        weight = weights[row]
        for is_start in code.either(is_first_product):
            if is_start:
                turns = _GOLDEN * ((row + 1) * (row + 1)).to(REAL)
                along_row.value = (turns - floor(turns) - 0.5) * sqrt(weight)
            else:
                along_row.value = 0.0
                for variable, coefficient in terms(code, table, row):
                    along_row.value += coefficient * vector[variable]
                along_row.value *= weight
        for variable, coefficient in terms(code, table, row):
            result[variable] += coefficient * along_row.value
