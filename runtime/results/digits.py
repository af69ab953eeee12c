"""Numbers for people to read: as many digits as their uncertainty makes meaningful."""

import math

_DOUBLE_DIGITS = 16


def number(value: float, uncertainty: float) -> str:
    """The value, down to the third significant digit of the uncertainty."""
    if not (math.isfinite(value) and 0 < uncertainty < math.inf):
        return f"{value + 0.0:.15g}"
    first = _exponent(max(abs(value), uncertainty))
    last = max(_exponent(uncertainty) - 2, first - _DOUBLE_DIGITS + 1)
    if -5 <= first < 15 and last < 6:
        return f"{value:z.{max(0, -last)}f}"
    if abs(value) < 0.5 * 10.0**last or value == 0:
        return "0"
    return f"{value:.{max(0, _exponent(value) - last)}e}"


def probability(p: float) -> str:
    """Three significant digits of the rarer outcome, so that only certainty reads as 0 or 1."""
    return number(p, min(p, 1 - p))


def _exponent(value: float) -> int:
    # Rounded as it will be shown, so that 0.99999 and 1.0 get the same number of digits.
    return int(f"{value:.2e}".partition("e")[2])
