"""Integration over the density of two closed-shell atoms, the first at the origin and the second at z = r.

Between the atoms the gradient of the density vanishes, and η and μ peak in a disc about 0.1 bohr thick.
Atom-centred grids hit or miss it as r changes, which bends the curves. Here the points crowd into it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import _common
import numpy as np
from _common import Floats
from numpy.polynomial.legendre import leggauss
from psi4 import core

_REACH = 9.0  # bohr beyond the nuclei
_DISC = 0.1  # bohr
_TURNS = 12  # The kernels are smooth on a scale of 4 bohr, so a ring needs few points.
_BLOCK = 256


@dataclass(frozen=True)
class Rings:
    """Circles about the z axis, each with the volume that it stands for."""

    radius: Floats
    z: Floats
    weight: Floats

    def points(self, *fields: Floats) -> list[Floats]:
        """Points, weights and the fields on them, for a sum in three dimensions."""
        counts = np.minimum(4 + 2 * np.ceil(1.5 * self.radius).astype(int), _TURNS)
        ring = np.repeat(np.arange(len(counts)), counts)
        angle = 2 * np.pi * np.concatenate([np.arange(n) / n for n in counts])
        x, y = self.radius[ring] * np.cos(angle), self.radius[ring] * np.sin(angle)
        return [
            np.column_stack([x, y, self.z[ring]]),
            (self.weight / counts)[ring],
            *(f[ring] for f in fields),
        ]


def rings(r: float, rho_on_axis: Callable[[Floats], Floats], across: int, along: int) -> Rings:
    """A Gauss–Legendre grid in prolate spheroidal coordinates (ξ, τ), densest at the saddle point of ρ(z)."""
    half = r / 2
    axis = np.linspace(-0.5, 0.5, 201)
    saddle = axis[rho_on_axis(half * (1 + axis)).argmin()]

    nodes, weights = leggauss(across)
    limit = np.arccosh(1 + _REACH / half)
    u = limit * (nodes + 1) / 2
    xi, d_xi = np.cosh(u)[:, None], (limit / 2 * weights * np.sinh(u))[:, None]

    nodes, weights = leggauss(along)
    width = _DISC / half
    low, high = np.arcsinh((np.array([-1.0, 1.0]) - saddle) / width)
    t = low + (high - low) * (nodes + 1) / 2
    tau, d_tau = saddle + width * np.sinh(t), width * np.cosh(t) * (high - low) / 2 * weights

    radius = half * np.sqrt((xi**2 - 1) * (1 - tau**2))
    volume = 2 * np.pi * half**3 * (xi**2 - tau**2) * d_xi * d_tau
    return Rings(radius.ravel(), half * (1 + xi * tau).ravel(), volume.ravel())


def density(wavefunction: Any, radius: Floats, z: Floats) -> Floats:
    """ρ and σ at these places, as two rows."""
    extents = core.BasisExtents(wavefunction.basisset(), 1e-14)
    rows = np.array([radius, np.zeros_like(z), z, np.ones_like(z)])
    parts = [rows[:, start : start + _BLOCK] for start in range(0, len(z), _BLOCK)]
    vectors = [[core.Vector.from_array(row) for row in part] for part in parts]
    return _common.density(wavefunction, [core.BlockOPoints(*xyzw, extents) for xyzw in vectors])
