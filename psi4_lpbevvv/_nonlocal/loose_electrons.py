"""Loosely bound electrons, as in an anion or a Rydberg state, which are hard for the separable kernels.

Such a kernel stands for VV10's only while μ is within a few β. At larger μ, where the density is faint and flat, it has
a tall peak at zero distance, which cancels only over a few bohr. That has two consequences:

- Where there is such an electron, its tail needs a finer grid and a richer fit than the usual ones.
- An SCF gains energy by flattening a faint density. For a very loose electron it has no usable minimum.

Both are judged on the density itself, since neither the charge nor the basis tells.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._functionals import VV10_B, VV10_C
from .._gaussians.shells import Basis
from .._grid.atomic import points_needed
from .._grid.blocks import Grid
from .._grid.elements import is_soft
from .._support.arrays import Floats
from .model.fields import KAPPA_PER_B

Tails = dict[int, float]
"""For the atomic number of each element that needs the richer grid and fit, how far they must reach, in bohr."""

_REACH = 1.6  # Of a function, in units of its width 1/√α.
_REACH_OF_SOFT_METALS = 25.0  # Their usual grid and fit serve up to this radius, in bohr.
_LONG_TAIL = 11.0  # In bohr. Beyond it, a coarse sphere costs millihartrees.

# In a tail, ω is about three quarters of the ionisation energy. Saddles between molecules are denser than this.
_LOOSE_OMEGA, _LOOSE_DENSITY = 0.15, 1e-3
_LOOSE_ELECTRONS, _MORE_FOR_AN_ATOM = 0.1, 0.005  # Water has 1e-6 such electrons, and triplet helium 0.7.
_SHARE_TO_STAY_LOOSE = 0.7  # The usual grid and the richer one do not count quite alike.

# The outer shell of K⁻ lies between these two values of μ. No sound state that was tried goes beyond the second.
_LARGE_MU, _TOO_LARGE_MU = 100.0, 200.0
_COLLAPSED_ENERGY = 2e-5  # In Eh, for each ten atoms. Collapsed states have a hundred times as much.
_RESTLESS_ENERGY, _RESTLESS_ELECTRONS, _LEAST_SWING = 1e-8, 0.1, 0.01
_LOST_ENERGY = 5e-4
_PATIENCE, _STEPS_WATCHED, _MOST_RESTLESS_STEPS = 25, 15, 4


class Flatness(NamedTuple):
    """How much of a density is faint and flat: the electrons at large μ, and the size of E6 from yet larger μ."""

    electrons: float = 0.0
    energy: float = 0.0


class CollapseError(ValueError):
    def __init__(self, sign: str) -> None:
        super().__init__(
            "The separable kernel of lpbevvv has no usable minimum for so loosely bound an electron: the SCF gains "
            f"energy by flattening the faint density, and {sign}. Use lpbevv, whose kernel is VV10's."
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ValueError, self.args


def tails_of(basis: Basis, numbers: Sequence[int]) -> Tails:
    """As far as the most diffuse function of each element lets an electron go."""
    tails: Tails = {}
    for number, shells in zip(numbers, basis.atoms, strict=True):
        radius = _REACH / math.sqrt(min((min(shell.exponents) for shell in shells), default=math.inf))
        if radius > (_REACH_OF_SOFT_METALS if is_soft(number) else 0.0):
            tails[number] = max(tails.get(number, 0.0), radius)
    return tails


def has_loose_electron(
    rho: Floats, sigma: Floats, grid: Grid, centres: Floats, counts: Sequence[bool], had_one: bool
) -> bool:
    """Whether a density on a grid has one. A point is left out unless its nearest centre `counts`."""
    limit = _LOOSE_ELECTRONS + _MORE_FOR_AN_ATOM * len(centres)
    if had_one:
        limit *= _SHARE_TO_STAY_LOOSE
    loose, _ = _loose_points(rho, sigma)
    electrons = grid.weights[loose] * rho[loose]
    if electrons.sum() > limit and not all(counts):
        nearest = KDTree(centres).query(grid.points[:, loose].T)[1]
        electrons = electrons[np.array(counts)[nearest]]
    return bool(electrons.sum() > limit)


def flatness(rho: Floats, sigma: Floats, weights: Floats, fields: Floats, potentials: Floats) -> Flatness:
    """The `fields` q and their `potentials` P are (field, point), so that a point adds ½ w q·P to E6."""
    loose, mu = _loose_points(rho, sigma)
    flat, too_flat = loose[mu > _LARGE_MU], loose[mu > _TOO_LARGE_MU]
    energies = weights[too_flat] * (fields[:, too_flat] * potentials[:, too_flat]).sum(axis=0)
    return Flatness(float(weights[flat] @ rho[flat]), float(np.abs(energies).sum()))


def _loose_points(rho: Floats, sigma: Floats) -> tuple[np.ndarray, Floats]:
    """The numbers of the points with a small ω, and their μ = κ/ω. b and C are VV10's, whatever the kernel's are."""
    faint = np.flatnonzero((rho > 1e-12) & (rho < _LOOSE_DENSITY))
    rho, sigma = rho[faint], sigma[faint]
    omega = np.sqrt(4.0 * math.pi / 3.0 * rho + VV10_C * (sigma / rho**2) ** 2)
    is_loose = omega < _LOOSE_OMEGA
    return faint[is_loose], KAPPA_PER_B * VV10_B * rho[is_loose] ** (1.0 / 6.0) / omega[is_loose]


def coarseness(tails: Tails, points: dict[int, int]) -> str:
    """What is wrong with a user's own grid, whose outer spheres have so many points for each element; or nothing."""
    needed = {number: points_needed(radius) for number, radius in tails.items() if radius > _LONG_TAIL}
    if all(points[number] >= count for number, count in needed.items()):
        return ""
    return (
        "The nonlocal grid is too coarse for so loosely bound an electron, and the energy could be too low by "
        f"millihartrees. Give its outer spheres {max(needed.values())} points, or leave the grid unset."
    )


def require_no_collapse(found: Flatness, atoms: int) -> None:
    """For a converged density."""
    if found.energy > _COLLAPSED_ENERGY * max(1.0, atoms / 10):
        raise CollapseError(f"{1e3 * found.energy:.2f} mEh of its result comes from there")


class CollapseWatch:
    """Stops an SCF that keeps building flat patches of density, and so would never converge.

    A sound state may have flat density too, but even a slow SCF approaches that from one side.
    """

    def __init__(self) -> None:
        self._steps, self._was_restless = 0, deque[bool](maxlen=_STEPS_WATCHED)
        self._electrons = self._change = 0.0

    def note_step(self, found: Flatness) -> None:
        self._steps += 1
        change = found.electrons - self._electrons
        has_swung_back = abs(change) > _LEAST_SWING and change * self._change < 0.0
        is_flat = max(found.electrons, self._electrons) > _RESTLESS_ELECTRONS
        has_collapsed = found.energy > _LOST_ENERGY  # However few electrons are left there.
        self._was_restless.append(has_collapsed or (is_flat and (has_swung_back or found.energy > _RESTLESS_ENERGY)))
        self._electrons, self._change = found.electrons, change
        if self._steps >= _PATIENCE and sum(self._was_restless) > _MOST_RESTLESS_STEPS:
            raise CollapseError(f"has not settled in {self._steps} steps")
