"""The nodes in μ and ω at which a kernel is tabulated, and the few functions on them that span it.

In go samples of the kernel at the nodes, and the nodes at which a system has its η. Out comes a table of channels, and
the way to express any other function of μ and ω in them. The cost of a sum grows with the number of channels, so they
are made accurate only where real densities have weight.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ...._support.arrays import Floats, Ints
from ...._support.simd import SHORT_VECTOR
from ...._support.threads import ThreadPool
from ...model.fields import LocalFields
from ...model.parameters import Parameters
from .channels import LN_MU, LN_OMEGA, STEP, TABLE_ORDER
from .splines import interpolating

_SMALLEST_SHARE = 1e-10
_GAS_DENSITIES, _SHARE_OF_GAS = (1e-6, 1e3), 1e-4


class Nodes(NamedTuple):
    """Some nodes of the table, and the root of a typical system's share of η at each."""

    indices: Ints
    roots: Floats

    def every(self, stride: int, first: int) -> "Nodes":
        return Nodes(self.indices[first % stride :: stride], self.roots[first % stride :: stride])


class Span(NamedTuple):
    """Channels as spline coefficients, and a matrix that turns a function's values at a few nodes into them."""

    table: Floats
    nodes: Ints
    projector: Floats


class TypicalPoints(NamedTuple):
    """Points that stand for the density of any system, each with its share of η."""

    rho: Floats
    mu: Floats
    omega: Floats
    shares: Floats

    @classmethod
    def of(cls, parameters: Parameters, solid: bool) -> "TypicalPoints":
        """A molecule's density is hardly anywhere flat. That of a solid may be so everywhere, and at any height."""
        axes = np.meshgrid(np.arange(-18.0, 13.0, 0.25), np.arange(-4.0, 2.5, 0.1))
        rho, ln_rate = np.exp(axes[0].ravel()), axes[1].ravel()
        rate = np.exp(ln_rate) * (2.0 + 3.0 * rho ** (1 / 3))  # |∇ρ|/ρ is about 2 in a tail, and 2Z at a nucleus.
        electrons = 1.0 / ((0.01 / rho) ** 0.8 + 1.0 + (rho / 3.0) ** 0.4)
        electrons /= np.exp(-(0.5 if solid else 3.0) * ln_rate) + np.exp(6.0 * ln_rate)
        charge, kappa, omega = LocalFields(parameters, rho, (rate * rho) ** 2, ThreadPool(1)).values
        amounts = electrons / rho * charge / omega**1.5
        if solid:  # A thin gas has a weak kernel, and needs the more weight for the same relative error.
            gas = (ln_rate == ln_rate.min()) & (rho > _GAS_DENSITIES[0]) & (rho < _GAS_DENSITIES[1])
            amounts += _SHARE_OF_GAS * amounts.sum() * gas * (1.0 + kappa / omega / Parameters.beta) ** 3
        return cls(rho, kappa / omega, omega, amounts / amounts.sum())


class Table:
    """`mu` and `omega` hold the values at each node. Only vv10 needs both axes."""

    def __init__(self, kernel: str) -> None:
        ln_mu, ln_omega = (np.arange(low, high, STEP) for low, high in (LN_MU, LN_OMEGA))
        self._shape = len(ln_mu), len(ln_omega) if kernel == "vv10" else 1
        self.mu = np.repeat(np.exp(ln_mu), self._shape[1])
        self.omega = np.tile(np.exp(ln_omega), len(ln_mu))
        if kernel != "vv10":
            self.omega = 1.0 / self.mu if kernel == "rvv10" else np.ones_like(self.mu)
        self.everywhere = np.arange(len(self.mu))

    def pairs(self, rows: Ints, columns: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """μ and ω of two sets of nodes, as the kernels take them."""
        return self.mu[rows], self.omega[rows], self.mu[columns], self.omega[columns]

    def occupied(self, points: TypicalPoints, members: Floats | float = 1.0) -> Nodes:
        """The nodes nearest to some points. `members` says how much each of them counts."""
        row, column = (
            np.clip(np.rint((np.log(values) - limits[0]) / STEP), 0, size - 1).astype(int)
            for values, limits, size in zip((points.mu, points.omega), (LN_MU, LN_OMEGA), self._shape, strict=True)
        )
        shares = np.bincount(row * self._shape[1] + column, members * points.shares, len(self.mu))
        indices = np.flatnonzero(shares > _SMALLEST_SHARE)
        return Nodes(indices, np.sqrt(shares[indices]))

    def span(self, samples: Floats, nodes: Nodes, threshold: float) -> Span:
        """The channels of some samples, (node, sample), whose singular values exceed a threshold."""
        left, singular, right = np.linalg.svd(nodes.roots[:, None] * samples[nodes.indices], full_matrices=False)
        needed = int((singular > threshold * singular[0]).sum())
        count = min(needed + -needed % SHORT_VECTOR, int((singular > 1e-13 * singular[0]).sum()))
        padding = (0, 0), (0, -count % SHORT_VECTOR)
        table = np.pad(samples @ right[:count].T / singular[:count], padding).reshape(*self._shape, -1)
        for axis in range(2):
            table = interpolating(table, axis, TABLE_ORDER)
        chosen = qr(left[:, : 2 * count].T, mode="r", pivoting=True)[1][: 2 * count]
        projector = nodes.roots[chosen, None] * np.linalg.pinv(left[chosen, : 2 * count])[:count].T
        return Span(np.ascontiguousarray(table), nodes.indices[chosen], np.pad(projector, padding))
