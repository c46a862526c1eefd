"""The Coulomb energy between spherical Gaussian charges, erf(ζr)/r with 1/ζ² = 1/ζ₁² + 1/ζ₂², and its forces."""

import math
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats
from .._support.jit import compiled
from .._support.threads import ThreadPool

_FAR = 36.0  # Beyond this (ζr)², erf(ζr) is 1 to all digits.
_ROWS_PER_TASK = 128


class Charges(NamedTuple):
    """Their `places`, (3, charge), and their `spreads` 1/ζ², which are zero for nuclei."""

    places: Floats
    spreads: Floats


def interactions(rows: Charges, columns: Charges, pool: ThreadPool) -> Floats:
    """The energy of each pair of unit charges, (row, column)."""
    out = np.empty((len(rows.spreads), len(columns.spreads)))
    pool.over_ranges(lambda start, stop: _fill(start, stop, rows, columns, out), len(out), _ROWS_PER_TASK)
    return out


def fields(probes: Charges, sources: Charges, amounts: Floats, pool: ThreadPool) -> Floats:
    """The gradient of the potential of some `amounts` of charge on the sources, at each probe, (probe, 3)."""
    out = np.empty((len(probes.spreads), 3))
    pool.over_ranges(lambda start, stop: _fields(start, stop, probes, sources, amounts, out), len(out), _ROWS_PER_TASK)
    return out


@compiled
def _fill(start: int, stop: int, rows: Charges, columns: Charges, out: Floats) -> None:
    """erf(ζr)/r for a range of rows. The first loop vectorises, and the second mends the few near pairs."""
    x, y, z = columns.places[0], columns.places[1], columns.places[2]
    squares = np.empty(len(x))
    for i in range(start, stop):
        row, x0, y0, z0 = out[i], rows.places[0, i], rows.places[1, i], rows.places[2, i]
        for k in range(len(x)):
            squares[k] = (x[k] - x0) ** 2 + (y[k] - y0) ** 2 + (z[k] - z0) ** 2
            row[k] = 1.0 / math.sqrt(squares[k])
        for k in range(len(x)):
            spread = rows.spreads[i] + columns.spreads[k]
            if squares[k] == 0.0:
                row[k] = 2.0 / math.sqrt(math.pi * spread)
            elif squares[k] < _FAR * spread:
                row[k] *= math.erf(math.sqrt(squares[k] / spread))


@compiled
def _fields(start: int, stop: int, probes: Charges, sources: Charges, amounts: Floats, out: Floats) -> None:
    """Σ_k amount_k [2ζr exp(−ζ²r²)/√π − erf(ζr)] (probe − source_k)/r³ for a range of probes."""
    for i in range(start, stop):
        x = y = z = 0.0
        for k in range(len(amounts)):
            dx = probes.places[0, i] - sources.places[0, k]
            dy = probes.places[1, i] - sources.places[1, k]
            dz = probes.places[2, i] - sources.places[2, k]
            square, spread = dx * dx + dy * dy + dz * dz, probes.spreads[i] + sources.spreads[k]
            if square < 1e-10 * spread:  # The field at the centre of a Gaussian is zero.
                continue
            slope = -amounts[k] / (square * math.sqrt(square))
            if square < _FAR * spread:
                reduced = math.sqrt(square / spread)
                slope *= math.erf(reduced) - 2.0 / math.sqrt(math.pi) * reduced * math.exp(-square / spread)
            x, y, z = x + slope * dx, y + slope * dy, z + slope * dz
        out[i, 0], out[i, 1], out[i, 2] = x, y, z
