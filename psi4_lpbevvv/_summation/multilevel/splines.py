"""Cardinal B-splines of order 8. A point at cell + t, with 0 ≤ t < 1, touches the nodes cell − 3 to cell + 4."""

from functools import cache
from math import comb, factorial

import numpy as np

from ..._support.arrays import Floats
from ..._support.jit import compiled

ORDER = 8
BELOW = ORDER // 2 - 1
TWO_SCALE = np.array([comb(ORDER, k) / 2 ** (ORDER - 1) for k in range(ORDER + 1)])
"""A spline of twice the spacing, as a sum of those around it."""

_SAMPLES = 1024


def _polynomials() -> Floats:
    """(value or slope, power of t, node), from the spline's sum of truncated powers."""
    degree, out = ORDER - 1, np.zeros((2, ORDER, ORDER))
    for node in range(ORDER):
        shift = degree - node
        for power in range(ORDER):
            total = sum((-1) ** j * comb(ORDER, j) * (shift - j) ** (degree - power) for j in range(shift + 1))
            out[0, power, node] = total * comb(degree, power) / factorial(degree)
    out[1, :-1] = out[0, 1:] * np.arange(1, ORDER)[:, None]
    return out


_POLYNOMIALS = _polynomials()


@compiled
def weights(t: Floats, derivative: int) -> Floats:
    """The splines, or with derivative = 1 their slopes, at many fractions of a cell: (node, point)."""
    out = np.empty((ORDER, len(t)))
    for node in range(ORDER):
        c = _POLYNOMIALS[derivative, :, node]
        c0, c1, c2, c3, c4, c5, c6, c7 = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]
        for p in range(len(t)):
            x = t[p]
            out[node, p] = c0 + x * (c1 + x * (c2 + x * (c3 + x * (c4 + x * (c5 + x * (c6 + x * c7))))))
    return out


@cache
def gaussian_stencil(exponent: float) -> Floats:
    """T_j for j ≥ 0, such that Σ B(x − i) T_(i−j) B(y − j) fits exp(−exponent (x − y)²) by least squares."""
    k = 2.0 * np.pi * (np.fft.rfftfreq(_SAMPLES) + np.arange(-4, 5)[:, None])  # Each wave and its aliases.
    power = np.sinc(k / (2.0 * np.pi)) ** (2 * ORDER)
    gaussian = np.sqrt(np.pi / exponent) * np.exp(-(k**2) / (4.0 * exponent))
    return np.fft.irfft((gaussian * power).sum(axis=0) / power.sum(axis=0) ** 2)[: _SAMPLES // 2]


def interpolating(samples: Floats, axis: int) -> Floats:
    """Spline coefficients that reproduce samples along an axis. The few nodes at each end are less exact."""
    count, at_nodes = samples.shape[axis], _POLYNOMIALS[0, 0]
    matrix = np.zeros((count, count))
    for node in range(ORDER):
        np.add.at(matrix, (np.arange(count), np.clip(np.arange(count) + node - BELOW, 0, count - 1)), at_nodes[node])
    return np.moveaxis(np.tensordot(np.linalg.inv(matrix), samples, (1, axis)), 0, axis)
