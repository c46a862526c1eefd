"""The Boys function F_n(x) = ∫₀¹ t²ⁿ exp(−xt²) dt, on the lanes of a vector."""

import math
from functools import cache

import numpy as np
from scipy.special import hyp1f1

from .._gaussians.hermite import DEGREES
from .._support.arrays import Floats
from .._support.exponential import exp_minus
from .._support.jit import borrowing
from .._support.simd import SHORT_VECTOR, add_product, load, polynomials, store
from .lanes import LANES, scaled, times

_STEPS, _TERMS = 16, SHORT_VECTOR  # Of the table in a unit of x, and of the Taylor series about each.
_ASYMPTOTIC, _LATER_BY_ORDER = 36, 4  # Beyond 36 + 4n, the asymptote has all digits.
WORK = 7 * LANES
ARGUMENT, _EXPONENTIAL, _ONE_OVER_X, _TOP, _ROW, _OFFSET, _FROM_TABLE = range(0, WORK, LANES)
"""Places in the work array."""


@cache
def taylor_table() -> Floats:
    """F_{n+k}(x)/k!, as (n, point, k)."""
    x, top = np.arange(_STEPS * (_ASYMPTOTIC + _LATER_BY_ORDER * DEGREES) + 1) / _STEPS, DEGREES + _TERMS
    values = [np.exp(-x) * hyp1f1(1.0, top + 1.5, x) / (2 * top + 1)]
    for n in range(top, 0, -1):
        values.append((2.0 * x * values[-1] + np.exp(-x)) / (2 * n - 1))
    windows = np.lib.stride_tricks.sliding_window_view(np.array(values[::-1]), _TERMS, axis=0)
    return np.ascontiguousarray(windows[:DEGREES] / [math.factorial(k) for k in range(_TERMS)])


@borrowing
def fill_boys(top: int, table: Floats, work: Floats, out: Floats) -> None:
    """F_n up to n = top into `out`, (n, lane), flat, for the x at the place ARGUMENT of the `work` array.

    The top order comes from its asymptote or from the table's nearest point x₀, and the others by recursion:

        F_0(x) = ½ √(π/x),  F_{n+1}(x) = (n + ½) F_n(x)/x      for large x
        F_n(x) = Σ_k F_{n+k}(x₀) (x₀ − x)^k / k!                otherwise
        F_{n−1}(x) = (exp(−x) + 2x F_n(x)) / (2n − 1)
    """
    limit, first_row = float(_ASYMPTOTIC + _LATER_BY_ORDER * top), float(top * table.shape[1])
    for k in range(LANES):
        x = work[ARGUMENT + k]
        work[_EXPONENTIAL + k], work[_ONE_OVER_X + k] = exp_minus(x), 1.0 / max(x, 1.0)
        work[_TOP + k] = 0.5 * math.sqrt(math.pi * work[_ONE_OVER_X + k])
        near = x if x < limit else 0.0
        point = np.floor(near * _STEPS + 0.5)
        work[_ROW + k], work[_OFFSET + k] = (first_row + point) * _TERMS, point / _STEPS - near
    store(work, _FROM_TABLE, polynomials(table, load(work, _ROW, LANES), load(work, _OFFSET, LANES)))
    value, inverse = load(work, _TOP, LANES), load(work, _ONE_OVER_X, LANES)
    for n in range(top):
        value = scaled(n + 0.5, times(value, inverse))
    store(work, _TOP, value)
    for k in range(LANES):
        from_table, asymptote = work[_FROM_TABLE + k], work[_TOP + k]
        work[_TOP + k] = from_table if work[ARGUMENT + k] < limit else asymptote
    value, exponential = load(work, _TOP, LANES), load(work, _EXPONENTIAL, LANES)
    twice_x = scaled(2.0, load(work, ARGUMENT, LANES))
    for n in range(top, -1, -1):
        store(out, n * LANES, value)
        value = scaled(1.0 / (2 * n - 1), add_product(exponential, twice_x, value))
