"""The vv10, rvv10 and equal_omega kernels in reciprocal space.

In go a kernel, b, C and a tolerance. Out come its channels, which are a few functions of μ and ω, and the transform of
the kernel between them, as a cubic spline in G. Neither depends on the density, so the potential is exact.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ...._support.arrays import Floats
from ...model.parameters import Parameters
from ...model.transforms import pair_transform
from ..multilevel.channels import Channels
from ..multilevel.table import Table, TypicalPoints

_LONGEST_WAVE, _SHORTEST_WAVE = 0.05, 60.0  # As G. The knots are even below the first, and geometric beyond.
_KNOTS = 128  # At a tolerance of 1e-7.
_CUT = 3.0  # The smallest singular value of a channel, in units of the tolerance.


class Spectrum(NamedTuple):
    """Between knots i and i + 1, the transform is Σ_p (G − knots[i])^(3 − p) · cubics[i, :, p, :]."""

    channels: list[Channels]
    knots: Floats
    cubics: Floats


@lru_cache(maxsize=4)
def spectrum(kernel: str, b: float, c: float, tolerance: float) -> Spectrum:
    table = Table(kernel)
    nodes = table.occupied(TypicalPoints.of(Parameters(kernel, b, c), solid=True))
    samples = []
    for i, wave_number in enumerate((0.0, *np.geomspace(0.1, 8.0, 11))):
        some = nodes.every(1 + len(nodes.indices) // 60, i)
        samples.append(pair_transform(wave_number, *table.pairs(table.everywhere, some.indices)) * some.roots)
    span = table.span(np.hstack(samples), nodes, _CUT * tolerance)
    count = round(_KNOTS * (1e-7 / tolerance) ** 0.25)
    knots = np.geomspace(_LONGEST_WAVE, _SHORTEST_WAVE, count) - _LONGEST_WAVE
    chosen = table.pairs(span.nodes, span.nodes)
    couplings = [span.projector.T @ pair_transform(knot, *chosen) @ span.projector for knot in knots]
    cubics = CubicSpline(knots, couplings, bc_type=("clamped", "not-a-knot")).c
    channels = Channels(span.table, span.table.shape[2], 0, False).split()
    return Spectrum(channels, knots, np.ascontiguousarray(cubics.transpose(1, 2, 0, 3)))
