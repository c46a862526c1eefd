"""The vv10, rvv10 and equal_omega kernels as Gaussians. In go b, C and a tolerance, and out comes an expansion.

These kernels are smooth in ln μ and ln ω. A singular value decomposition, weighted by where molecules have their η,
finds the few functions of μ and ω that span them. Core points get functions of their own, for the part of their
kernel that the mesh can resolve (see cores).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr

from ..._model.fields import LocalFields
from ..._model.kernels import laplace_transform, pair_kernel
from ..._model.parameters import Parameters
from ..._support.arrays import Floats, Ints
from ..._support.lines import SHORT_LINE
from ..._support.threads import Team
from ..direct.pair_loops import Switch
from .channels import LN_MU, LN_OMEGA, STEP, TABLE_ORDER, Channels
from .cores import CORE_DENSITY, RESOLVED_MU, CoreSplit, switch_range
from .expansion import Expansion, Resolution, Scales
from .splines import interpolating

_SPACING = 0.8  # In bohr, at VV10's b and C and a tolerance of 1e-7.
_NARROWEST = 12.0  # In inverse squared spacings.
_SMALLEST_SHARE = 1e-10
_WEAK_VECTORS_ERROR = 0.1
_EDGE_WEIGHT = 1e-2
_SHARP = 16  # Channels that are spread at the full order.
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


class _Nodes(NamedTuple):
    """Some nodes of the table, and the root of a typical molecule's share of η at each."""

    indices: Ints
    roots: Floats

    def every(self, stride: int, first: int) -> "_Nodes":
        return _Nodes(self.indices[first % stride :: stride], self.roots[first % stride :: stride])


class _Compressed:
    """The channels of the smooth points and of the cores, and the couplings of each Gaussian between them."""

    def __init__(self, parameters: Parameters, scales: Scales, split: CoreSplit, step: float, tolerance: float) -> None:
        self._split, self._step = split, step
        ln_mu, ln_omega = (np.arange(low, high, STEP) for low, high in (LN_MU, LN_OMEGA))
        self._shape = len(ln_mu), len(ln_omega) if parameters.kernel == "vv10" else 1
        self._mu = np.repeat(np.exp(ln_mu), self._shape[1])
        self._omega = np.tile(np.exp(ln_omega), len(ln_mu))
        if parameters.kernel != "vv10":
            self._omega = 1.0 / self._mu if parameters.kernel == "rvv10" else np.ones_like(self._mu)
        smooth, core = self._occupied_nodes(parameters, scales.spacing)
        everywhere = np.arange(len(self._mu))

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
        table, self._smooth = self._spanning(np.hstack(for_smooth), smooth, _SMOOTH_CUT * tolerance)
        core_table, self._core = self._spanning(np.hstack(for_core), core, _CORE_CUT * tolerance)
        sharp = min(_SHARP, table.shape[2])
        self.sets = [
            Channels(table, sharp, table.shape[2] - sharp, False),
            Channels(core_table, core_table.shape[2], 0, True),
        ]
        self._nodes = np.concatenate([self._smooth[0], self._core[0]])
        self._projector = block_diag(self._smooth[1], self._core[1])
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
        split, (cores, projector) = self._split, self._core
        rest = np.array([self._kernel(s, cores, self._nodes) for s in split.squares]) * split.far_share[:, None, None]
        # The transform goes as a³, so the rule has converged when a has fallen a thousandfold below the fit's range.
        for m in range(split.last_wide, split.fitted.start - math.ceil(7.0 / self._step), -1):
            a = math.exp(m * self._step)
            rest -= self._step * np.exp(-a * split.squares)[:, None, None] * self._transform(a, cores, self._nodes)
        return projector.T @ np.tensordot(split.fit, rest, 1) @ self._projector  # type: ignore[no-any-return]

    def _spanning(self, samples: Floats, nodes: _Nodes, threshold: float) -> tuple[Floats, tuple[Ints, Floats]]:
        """The table of the channels whose singular values exceed a threshold.

        Also a few nodes, and the matrix that turns a function's values at those into its channels.
        """
        left, singular, right = np.linalg.svd(nodes.roots[:, None] * samples[nodes.indices], full_matrices=False)
        needed = int((singular > threshold * singular[0]).sum())
        count = min(needed + -needed % SHORT_LINE, int((singular > 1e-13 * singular[0]).sum()))
        functions = np.pad(samples @ right[:count].T / singular[:count], ((0, 0), (0, -count % SHORT_LINE)))
        table = functions.reshape(*self._shape, -1)
        for axis in range(2):
            table = interpolating(table, axis, TABLE_ORDER)
        chosen = qr(left[:, : 2 * count].T, mode="r", pivoting=True)[1][: 2 * count]
        projector = nodes.roots[chosen, None] * np.linalg.pinv(left[chosen, : 2 * count])[:count].T
        return np.ascontiguousarray(table), (
            nodes.indices[chosen],
            np.pad(projector, ((0, 0), (0, -count % SHORT_LINE))),
        )

    def _occupied_nodes(self, parameters: Parameters, spacing: float) -> list[_Nodes]:
        """The nodes at which a typical molecule has smooth points, and those at which it has cores."""
        ln_rho, ln_rate = (
            axis.ravel() for axis in np.meshgrid(np.arange(-18.0, 13.0, 0.25), np.arange(-4.0, 2.5, 0.1))
        )
        rho = np.exp(ln_rho)
        rate = np.exp(ln_rate) * (2.0 + 3.0 * rho ** (1 / 3))  # |∇ρ|/ρ is about 2 in a tail, and 2Z at a nucleus.
        electrons = 1.0 / ((0.01 / rho) ** 0.8 + 1.0 + (rho / 3.0) ** 0.4)
        electrons /= np.exp(-3.0 * ln_rate) + np.exp(6.0 * ln_rate)
        charge, kappa, omega = LocalFields(parameters, rho, (rate * rho) ** 2, Team(1)).values
        amounts, mu = electrons / rho * charge / omega**1.5, kappa / omega
        row, column = (
            np.clip(np.rint((np.log(values) - limits[0]) / STEP), 0, size - 1).astype(int)
            for values, limits, size in zip((mu, omega), (LN_MU, LN_OMEGA), self._shape, strict=True)
        )
        in_core = (mu < RESOLVED_MU * spacing**2) & (rho > CORE_DENSITY)
        # Splines look a few nodes past the edge between the two kinds, so the channels must be right there too.
        at_edge = _EDGE_WEIGHT * (np.abs(np.log(mu / (RESOLVED_MU * spacing**2))) < 3.5 * STEP)
        found = []
        for members in (~in_core + at_edge, in_core + at_edge * (rho > CORE_DENSITY / 3.0)):
            shares = np.bincount(row * self._shape[1] + column, members * amounts / amounts.sum(), len(self._mu))
            indices = np.flatnonzero(shares > _SMALLEST_SHARE)
            found.append(_Nodes(indices, np.sqrt(shares[indices])))
        return found

    def _transform(self, exponent: float, rows: Ints, columns: Ints) -> Floats:
        return laplace_transform(exponent, self._mu[rows], self._omega[rows], self._mu[columns], self._omega[columns])

    def _kernel(self, s: float, rows: Ints, columns: Ints) -> Floats:
        return pair_kernel(s, self._mu[rows], self._omega[rows], self._mu[columns], self._omega[columns])
