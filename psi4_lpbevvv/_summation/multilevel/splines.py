"""Cardinal B-splines, which carry values between points and the nodes of a mesh or of a table.

A point at cell + t, with 0 ≤ t < 1, touches `order` nodes around it: cell − 3 to cell + 4 at the full order of 8.
This module gives the weights of those nodes, and the stencils that act on spline coefficients.
"""

from functools import cache
from math import comb, factorial
from typing import Any

import numpy as np

from ..._support.arrays import Floats
from ..._support.jit import compiled
from ..._support.lines import SHORT_LINE, add_scaled, load, store

ORDER = 8
BELOW = ORDER // 2 - 1
TWO_SCALE = np.array([comb(ORDER, k) / 2 ** (ORDER - 1) for k in range(ORDER + 1)])
"""A spline of twice the spacing, as a sum of those around it."""

_SAMPLES = 1024
_SHORT_REACH = 12


def _polynomials() -> Floats:
    """(order / 2, derivative, power of t, node), from each spline's sum of truncated powers."""
    out = np.zeros((ORDER // 2 + 1, 3, ORDER, SHORT_LINE))
    for order in range(2, ORDER + 1, 2):
        degree = order - 1
        for node, power in np.ndindex(order, order):
            shift = degree - node
            total = sum((-1) ** j * comb(order, j) * (shift - j) ** (degree - power) for j in range(shift + 1))
            out[order // 2, 0, power, node] = total * comb(degree, power) / factorial(degree)
    for derivative in (1, 2):
        out[:, derivative, :-1] = out[:, derivative - 1, 1:] * np.arange(1, ORDER)[:, None]
    return out


_POLYNOMIALS = _polynomials()


@compiled
def store_weights(order: int, derivative: int, t: float, out: Floats, at: int) -> None:
    """Write the nodes' weights, or their derivatives in t, to the eight places of `out` from the flat index `at`."""
    first = (order // 2 * 3 + derivative) * ORDER * SHORT_LINE
    value: Any = load(_POLYNOMIALS, first + (order - 1) * SHORT_LINE, SHORT_LINE)
    for power in range(order - 2, -1, -1):
        value = add_scaled(load(_POLYNOMIALS, first + power * SHORT_LINE, SHORT_LINE), t, value)
    store(out, at, value)


@cache
def gaussian_stencil(exponent: float) -> Floats:
    """T_j for j ≥ 0, such that Σ B(x − i) T_(i−j) B(y − j) fits exp(−exponent (x − y)²) by least squares."""
    return np.fft.irfft(_spectrum(exponent)[0])[: _SAMPLES // 2]


@cache
def short_stencil(exponent: float) -> Floats:
    """The best of a limited reach. On a mesh too coarse for the Gaussian, the other rings on into the far tail."""
    spectrum, weights = _spectrum(exponent)
    taps = np.arange(_SHORT_REACH + 1)
    waves = np.cos(2.0 * np.pi * np.outer(np.fft.rfftfreq(_SAMPLES), taps)) * np.where(taps, 2.0, 1.0)
    return np.linalg.lstsq(weights[:, None] * waves, weights * spectrum, rcond=None)[0]


def _spectrum(exponent: float) -> tuple[Floats, Floats]:
    """The best stencil in Fourier space, and how much an error counts at each wave number."""
    k = 2.0 * np.pi * (np.fft.rfftfreq(_SAMPLES) + np.arange(-4, 5)[:, None])  # Each wave and its aliases.
    power = np.sinc(k / (2.0 * np.pi)) ** (2 * ORDER)
    gaussian = np.sqrt(np.pi / exponent) * np.exp(-(k**2) / (4.0 * exponent))
    return (gaussian * power).sum(axis=0) / power.sum(axis=0) ** 2, power.sum(axis=0)


def mesh_error(exponent: Any) -> Any:
    """About the relative error of that fit: the waves too short for the mesh, and the aliases of the others."""
    return 0.6 * np.exp(-(np.pi**2) / (4.0 * exponent)) + 0.015 * exponent**4


@cache
def smoothing_stencil(order: int) -> tuple[float, ...]:
    """The taps at 0 to ±3 nodes that make splines of a lower order act like those of the full one.

    In Fourier space the two differ by sincⁿ(k/2), with n = 8 − order. The taps match that at a few wave numbers.
    """
    k = np.array([0.0, 0.1, 0.3, 1.9])
    waves = np.cos(np.outer(k, np.arange(4))) * [1, 2, 2, 2]
    return tuple(np.linalg.solve(waves, np.sinc(k / (2.0 * np.pi)) ** (ORDER - order)).tolist())


def interpolating(samples: Floats, axis: int, order: int) -> Floats:
    """Coefficients for splines of an order, from samples along an axis. The few nodes at each end are less exact.

    They come from the interpolant of full order, so the error of the lower one averages to zero over each cell.
    """
    count = samples.shape[axis]

    def banded(taps: Floats, below: int) -> Floats:
        matrix = np.zeros((count, count))
        for node, tap in enumerate(taps):
            np.add.at(matrix, (np.arange(count), np.clip(np.arange(count) + node - below, 0, count - 1)), tap)
        return matrix

    smoothing = banded(np.array(smoothing_stencil(order))[[3, 2, 1, 0, 1, 2, 3]], 3)
    matrix = smoothing @ np.linalg.inv(banded(_POLYNOMIALS[-1, 0, 0], BELOW))
    return np.moveaxis(np.tensordot(matrix, samples, (1, axis)), 0, axis)
