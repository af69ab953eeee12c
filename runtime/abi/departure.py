"""The memory with which a fit of EP is judged. `runtime/ep/departure.py` says what is computed."""

from funfer.runtime.native.structs import Reals, Struct


class Departures(Struct):
    """For each row of one table, the `weight` d / v: its site's departure over the posterior variance of its form.

    With the rows' coefficients aᵢ, the table's part of the matrix B is Σᵢ weightᵢ aᵢ aᵢᵀ.
    """

    weight: Reals  # with room for a last whole vector


class Product(Struct):
    """Adds B `vector` to `result`. Both have an entry for each variable, from 0.

    If it `is_start`, it adds Σᵢ gᵢ √weightᵢ aᵢ instead, where the gᵢ are fixed numbers that look random.
    """

    is_start: int
    vector: Reals
    result: Reals
