"""The Boys function F_n(x) = ∫₀¹ t²ⁿ exp(−xt²) dt, on the lanes of a vector."""

import math
from functools import cache

import numpy as np
from scipy.special import hyp1f1

from .._gaussians.hermite import DEGREES
from .._support.arrays import Floats
from .._support.exponential import exp_minus
from .._support.jit import compiled
from .._support.simd import add_product, add_scaled, load, store, zeros
from .lanes import LANES

_STEPS, _TERMS = 16, 8  # Of the table in a unit of x, and of the Taylor series about each.
_ASYMPTOTIC, _LATER_BY_ORDER = 36, 4  # Beyond 36 + 4n, the asymptote has all digits.
ARGUMENT, _EXPONENTIAL, _INVERSE, _TOP = range(0, 4 * LANES, LANES)
"""Places in the work array."""
WORK = 4 * LANES


@cache
def taylor_table() -> Floats:
    """F_{n+k}(x)/k!, as (n, point, k)."""
    x, top = np.arange(_STEPS * (_ASYMPTOTIC + _LATER_BY_ORDER * DEGREES) + 1) / _STEPS, DEGREES + _TERMS
    values = [np.exp(-x) * hyp1f1(1.0, top + 1.5, x) / (2 * top + 1)]
    for n in range(top, 0, -1):
        values.append((2.0 * x * values[-1] + np.exp(-x)) / (2 * n - 1))
    windows = np.lib.stride_tricks.sliding_window_view(np.array(values[::-1]), _TERMS, axis=0)
    return np.ascontiguousarray(windows[:DEGREES] / [math.factorial(k) for k in range(_TERMS)])


@compiled
def fill_boys(top: int, table: Floats, work: Floats, out: Floats) -> None:
    """F_n up to n = top into `out`, (n, lane), flat, for the x at the place ARGUMENT of the `work` array.

    The top order comes from the table or from its asymptote, and the others by downward recursion.
    """
    for k in range(LANES):
        work[_EXPONENTIAL + k] = exp_minus(work[ARGUMENT + k])
        work[_INVERSE + k] = 1.0 / max(work[ARGUMENT + k], 1.0)
        work[_TOP + k] = 0.5 * math.sqrt(math.pi * work[_INVERSE + k])
    value, inverse = load(work, _TOP, LANES), load(work, _INVERSE, LANES)
    for n in range(top):
        value = add_scaled(zeros(LANES), n + 0.5, add_product(zeros(LANES), value, inverse))
    store(work, _TOP, value)
    limit, order = _ASYMPTOTIC + _LATER_BY_ORDER * top, np.uint64(top)
    for k in range(LANES):
        if work[ARGUMENT + k] < limit:
            point = np.uint64(work[ARGUMENT + k] * _STEPS + 0.5)
            step = point / _STEPS - work[ARGUMENT + k]
            even = odd = 0.0
            for term in range(_TERMS - 2, -1, -2):
                even, odd = (
                    even * step * step + table[order, point, term],
                    odd * step * step + table[order, point, term + 1],
                )
            work[_TOP + k] = even + step * odd
    value, exponential = load(work, _TOP, LANES), load(work, _EXPONENTIAL, LANES)
    twice_x = add_scaled(zeros(LANES), 2.0, load(work, ARGUMENT, LANES))
    for n in range(top, -1, -1):
        store(out, n * LANES, value)
        value = add_scaled(zeros(LANES), 1.0 / (2 * n - 1), add_product(exponential, twice_x, value))
