"""The vv10, rvv10 and equal_omega kernels as sums of Gaussians in the distance.

In go a kernel, b, C and a tolerance. Out come an expansion for the mesh, and the switch that leaves the rest of the
kernel to the direct sum.

A mesh can only sum products of a function of one point and a function of the other, and these kernels are no such
products. But they are smooth in ln μ and ln ω, so a few products come close.
A singular value decomposition, weighted by where molecules have their η, finds the functions of μ and ω for them.
Core points get functions of their own, for the part of their kernel that the mesh can resolve (see cores).
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from ...._support.arrays import Floats, Ints
from ...model.kernels import laplace_transform, pair_kernel
from ...model.parameters import Parameters
from ..direct.pair_loops import Switch
from .channels import STEP, Channels
from .cores import CORE_DENSITY, RESOLVED_MU, CoreSplit, switch_range
from .expansion import Expansion, Resolution, Scales
from .table import Nodes, Table, TypicalPoints

_SPACING = 0.8  # In bohr, at VV10's b and C and a tolerance of 1e-7.
_NARROWEST = 12.0  # In inverse squared spacings.
_WEAK_VECTORS_ERROR = 0.1
_EDGE_WEIGHT = 1e-2
_HIGH_ORDER_CHANNELS = 16  # Channels that are spread at the full order.
# In units of the tolerance, the smallest singular values of the channels and the weakest vector that are kept.
_SMOOTH_CUT, _CORE_CUT, _VECTOR_CUT = 2.0, 100.0, 30.0


@lru_cache(maxsize=8)
def expansion(kernel: str, b: float, c: float, tolerance: float, refinement: float) -> tuple[Expansion, Switch]:
    """The part of a kernel that goes through the mesh, and the switch of the part that does not.

    A `refinement` above 1 makes the mesh that much finer, and so the cores smaller and their near field shorter.
    """
    stretch, spacing = Resolution.of(tolerance).stretch, usual_spacing(b, c, tolerance)
    tolerance *= min(1.0, b / Parameters.b) ** 4  # A smaller b makes E6 larger, and its cores count for more.
    # The kernel is broader in ln a than u₂, and its channels are ordered by how much they matter.
    per_level = max(2, Resolution.of(tolerance).per_level - 1)
    resolution = Resolution(stretch, per_level, _VECTOR_CUT * tolerance, 3.0 * tolerance, _WEAK_VECTORS_ERROR)
    scales = Scales(spacing / refinement, 0.1 / _length(b, c) ** 2, _NARROWEST * (refinement / spacing) ** 2)
    split = CoreSplit(scales.spacing, resolution.step, switch_range(spacing) / refinement)
    compressed = _Compressed(Parameters(kernel, b, c), scales, split, resolution.step, tolerance)
    return Expansion(compressed.sets, compressed.coupling, scales, resolution), split.switch


def usual_spacing(b: float, c: float, tolerance: float) -> float:
    return _SPACING * _length(b, c) * Resolution.of(tolerance).stretch


def _length(b: float, c: float) -> float:
    """The kernel's width, against VV10's. μ goes as b, and in the tails as 1/√C."""
    return math.sqrt(min(max(b / Parameters.b * math.sqrt(min(Parameters.c / c, 1.0)), 0.4), 1.5))


class _Compressed:
    """The channels of the smooth points and of the cores, and the couplings of each Gaussian between them."""

    def __init__(self, parameters: Parameters, scales: Scales, split: CoreSplit, step: float, tolerance: float) -> None:
        self._split, self._step, self._table = split, step, Table(parameters.kernel)
        smooth, core = self._occupied_nodes(parameters, scales.spacing)
        everywhere = self._table.everywhere

        # Each kind of point needs the functions that span its kernel with a sample of its partners.
        for_smooth, for_core = [], []
        stride = 1 + len(smooth.indices) // 60
        for i, a in enumerate(np.geomspace(scales.narrowest, scales.strongest / 256, 10)):
            some = smooth.every(stride, i)
            # An exponent counts by its integral; those of the tail all count alike.
            importance = max(1.0, 0.25 * scales.strongest / a) ** 1.5 / a**1.5
            for_smooth.append(importance * self._transform(a, everywhere, some.indices) * some.roots)
        for i in range(3, len(split.squares), 5):
            s, share = split.squares[i], split.far_share[i]
            some, cores = smooth.every(2 * stride, i), core.every(1 + len(core.indices) // 10, i)
            importance = share * (s + 16.0) ** 3 / 64.0
            for_smooth.append(importance * self._kernel(s, everywhere, cores.indices) * cores.roots)
            for_core += [importance * self._kernel(s, everywhere, n.indices) * n.roots for n in (some, cores)]
        of_smooth = self._table.span(np.hstack(for_smooth), smooth, _SMOOTH_CUT * tolerance)
        self._core = self._table.span(np.hstack(for_core), core, _CORE_CUT * tolerance)
        table, core_table = of_smooth.table, self._core.table
        high_order = min(_HIGH_ORDER_CHANNELS, table.shape[2])
        self.sets = [
            Channels(table, high_order, table.shape[2] - high_order, False),
            Channels(core_table, core_table.shape[2], 0, True),
        ]
        self._nodes = np.concatenate([of_smooth.nodes, self._core.nodes])
        self._projector = block_diag(of_smooth.projector, self._core.projector)
        self._fitted = self._fit_of_cores()

    def coupling(self, m: int) -> Floats:
        """The trapezoidal rule, in ln a, for the Laplace transform; and for pairs with a core, the fit."""
        out, smooth = self._laplace(m), self.sets[0].width
        if m > self._split.last_wide:
            out[smooth:] = out[:, smooth:] = 0.0
        if m in self._split.fitted:
            out[smooth:] += self._fitted[m - self._split.fitted.start]
            out[:smooth, smooth:] = out[smooth:, :smooth].T
        return out

    def _laplace(self, m: int) -> Floats:
        transform = self._transform(math.exp(m * self._step), self._nodes, self._nodes)
        return self._step * self._projector.T @ transform @ self._projector  # type: ignore[no-any-return]

    def _fit_of_cores(self) -> Floats:
        """What the wide Gaussians leave of K·(1 − w), in the fitted ones: (Gaussian, core channel, channel)."""
        split, (_, cores, projector) = self._split, self._core
        rest = np.array([self._kernel(s, cores, self._nodes) for s in split.squares]) * split.far_share[:, None, None]
        # The transform goes as a³, so the rule has converged when a has fallen a thousandfold below the fit's range.
        for m in range(split.last_wide, split.fitted.start - math.ceil(7.0 / self._step), -1):
            a = math.exp(m * self._step)
            rest -= self._step * np.exp(-a * split.squares)[:, None, None] * self._transform(a, cores, self._nodes)
        return projector.T @ np.tensordot(split.fit, rest, 1) @ self._projector  # type: ignore[no-any-return]

    def _occupied_nodes(self, parameters: Parameters, spacing: float) -> tuple[Nodes, Nodes]:
        """The nodes at which a typical molecule has smooth points, and those at which it has cores."""
        points, edge = TypicalPoints.of(parameters, solid=False), RESOLVED_MU * spacing**2
        in_core = (points.mu < edge) & (points.rho > CORE_DENSITY)
        # Splines look a few nodes past the edge between the two kinds, so the channels must be right there too.
        at_edge = np.where(np.abs(np.log(points.mu / edge)) < 3.5 * STEP, _EDGE_WEIGHT, 0.0)
        smooth = np.where(in_core, 0.0, 1.0) + at_edge
        cores = np.where(in_core, 1.0, 0.0) + np.where(points.rho > CORE_DENSITY / 3.0, at_edge, 0.0)
        return self._table.occupied(points, smooth), self._table.occupied(points, cores)

    def _transform(self, exponent: float, rows: Ints, columns: Ints) -> Floats:
        return laplace_transform(exponent, *self._table.pairs(rows, columns))

    def _kernel(self, s: float, rows: Ints, columns: Ints) -> Floats:
        return pair_kernel(s, *self._table.pairs(rows, columns))
