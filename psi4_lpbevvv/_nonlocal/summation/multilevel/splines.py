"""Cardinal B-splines, which carry values between points and the nodes of a mesh or of a table.

A point at cell + t, with 0 ≤ t < 1, touches `order` nodes around it: cell − 3 to cell + 4 at the full order of 8.
In goes t, and out come the weights of those nodes. In goes the exponent of a Gaussian, and out comes the stencil
that applies it to values on the nodes. B-splines are chosen because they are smooth, which the forces need, and
because one of twice the spacing is exactly a sum of finer ones, so that nothing is lost between levels.
"""

from functools import cache
from math import comb, factorial
from typing import Any

import numpy as np

from ...._support.arrays import Floats
from ...._support.jit import compiled
from ...._support.simd import SHORT_VECTOR, add_scaled, load, store

ORDER = 8
BELOW = ORDER // 2 - 1
TWO_SCALE = np.array([comb(ORDER, k) / 2 ** (ORDER - 1) for k in range(ORDER + 1)])
"""A spline of twice the spacing, as a sum of those around it."""

_LONGEST_REACH = 80
_CONTINUED = 12  # Nodes by which a table is continued at each end.
_WAVES = np.pi * ((np.arange(256) + 0.5) / 256 + 2 * np.arange(-4, 5)[:, None])  # Wave numbers, and their aliases.


def _polynomials() -> Floats:
    """(order / 2, derivative, power of t, node), from each spline's sum of truncated powers."""
    out = np.zeros((ORDER // 2 + 1, 3, ORDER, SHORT_VECTOR))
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
    """Write the nodes' weights, or their derivatives in t, to the eight places of `out` from the flat index `at`.

    The weight of a node is a polynomial in t of degree order − 1, and Horner's rule evaluates all of them at once.
    """
    first = (order // 2 * 3 + derivative) * ORDER * SHORT_VECTOR
    value: Any = load(_POLYNOMIALS, first + (order - 1) * SHORT_VECTOR, SHORT_VECTOR)
    for power in range(order - 2, -1, -1):
        value = add_scaled(load(_POLYNOMIALS, first + power * SHORT_VECTOR, SHORT_VECTOR), t, value)
    store(out, at, value)


def gaussian_stencil(exponent: float, accuracy: float) -> Floats:
    """T_j for j ≥ 0, such that Σ B(x − i) T_(i−j) B(y − j) fits exp(−exponent (x − y)²) by least squares.

    It is the shortest that comes within a relative accuracy of the best. Cutting the best one short would not do:
    for a narrow Gaussian, that has large taps which cancel.
    """
    components, shortfalls = _in_orthogonal_taps(exponent)
    length = 1 + int((shortfalls > accuracy).sum())
    return _tap_basis()[1][:length, :length] @ components[:length]  # type: ignore[no-any-return]


@cache
def _in_orthogonal_taps(exponent: float) -> tuple[Floats, Floats]:
    """The best stencil in the basis below, and the relative error of ending after each member but the last."""
    power = _power()
    gaussian = np.sqrt(np.pi / exponent) * np.exp(-(_WAVES**2) / (4.0 * exponent))
    components = ((gaussian * power).sum(axis=0) / power.sum(axis=0)) @ _tap_basis()[0]
    remainders = np.sqrt(np.cumsum(components[::-1] ** 2)[::-1])
    return components, remainders[1:] / remainders[0]


@cache
def _tap_basis() -> tuple[Floats, Floats]:
    """Ever longer stencils that are orthonormal between splines: their spectra, and their taps, as columns."""
    taps = np.arange(_LONGEST_REACH + 1)
    spectra = np.cos(np.outer(_WAVES[len(_WAVES) // 2], taps)) * np.where(taps, 2.0, 1.0)
    orthonormal, triangle = np.linalg.qr(_power().sum(axis=0)[:, None] * spectra)
    return orthonormal, np.linalg.inv(triangle)


@cache
def _power() -> Floats:
    return np.sinc(_WAVES / (2.0 * np.pi)) ** (2 * ORDER)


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
    The samples are continued past their ends with the same slope, since a kink there would ring far into the table.
    """
    count = samples.shape[axis] + 2 * _CONTINUED

    def banded(taps: Floats, below: int) -> Floats:
        matrix = np.zeros((count, count))
        for node, tap in enumerate(taps):
            np.add.at(matrix, (np.arange(count), np.clip(np.arange(count) + node - below, 0, count - 1)), tap)
        return matrix

    smoothing = banded(np.array(smoothing_stencil(order))[[3, 2, 1, 0, 1, 2, 3]], 3)
    matrix = smoothing @ np.linalg.inv(banded(_POLYNOMIALS[-1, 0, 0], BELOW))
    continued = np.pad(np.eye(samples.shape[axis]), ((_CONTINUED,) * 2, (0, 0)), mode="reflect", reflect_type="odd")
    matrix = matrix[_CONTINUED:-_CONTINUED] @ continued
    return np.moveaxis(np.tensordot(matrix, samples, (1, axis)), 0, axis)
