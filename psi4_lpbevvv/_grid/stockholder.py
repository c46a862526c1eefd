"""Minimal basis iterative stockholder (MBIS) atoms: Verstraelen et al., J. Chem. Theory Comput. 12, 3894 (2016).

Each atom has one Slater function for each of its shells i, and takes their share of the density:

    ρ⁰_i = N_i exp(−r/σ_i) / 8πσ_i³        ρ_i = ρ ρ⁰_i / Σ_j ρ⁰_j
    N_i = ∫ ρ_i                            σ_i = ∫ r ρ_i / 3N_i         until nothing changes
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._gaussians.shells import offsets
from .._support.arrays import Floats, Ints, scratch
from .._support.exponential import exp_minus
from .._support.jit import compiled
from .._support.threads import ThreadPool
from .blocks import BLOCK, Grid, smallest

HEAVIEST = 36
"""Up to this element, these atoms are known to be Psi4's."""
_BLOCKS_PER_TASK = 256
_NEGLIGIBLE = 40.0  # So many widths out, an inner shell is nothing beside the outermost.
_RADII = np.geomspace(1e-4, 60.0, 200)  # For the norm of a change in an atom.
_VOLUMES = 4.0 * np.pi * _RADII**3 * np.log(_RADII[1] / _RADII[0])


class Atoms(NamedTuple):
    """Atom a has the shells from first_shell[a] on, the innermost first."""

    centres: Floats
    first_shell: Ints
    populations: Floats
    widths: Floats


class NotConvergedError(ArithmeticError):
    """The atoms still change."""


def fitted_atoms(
    numbers: Sequence[int], centres: Floats, grid: Grid, electrons: Floats, limits: tuple[float, int], pool: ThreadPool
) -> Atoms:
    """`electrons` is the density times the weights. The `limits` are of an atom's change, and of the iterations."""
    (threshold, iterations), atoms = limits, _first_guess(numbers, centres)
    for _ in range(iterations):
        parts = pool.over_ranges(
            partial(_shell_moments, atoms, grid.points, electrons), len(grid.boxes), _BLOCKS_PER_TASK
        )
        populations, radii = np.sum(parts, axis=0)
        earlier, atoms = atoms, atoms._replace(populations=populations, widths=radii / (3.0 * populations))
        change = np.add.reduceat(_on_radii(atoms) - _on_radii(earlier), atoms.first_shell[:-1])
        if np.sqrt(change**2 @ _VOLUMES).max() < threshold:
            return atoms
    raise NotConvergedError


def moments(atoms: Atoms, grid: Grid, electrons: Floats, powers: Ints, pool: ThreadPool) -> Floats:
    """∫ ρ_atom xᵃ yᵇ zᶜ rⁿ about each centre, (atom, moment), for `powers` (moment, 4)."""
    of_range = partial(_atom_moments, atoms, grid.points, electrons, powers)
    return np.sum(pool.over_ranges(of_range, len(grid.boxes), _BLOCKS_PER_TASK), axis=0)  # type: ignore[no-any-return]


def _first_guess(numbers: Sequence[int], centres: Floats) -> Atoms:
    """The shells of the free atoms, with the mean radius 3σ = n (n + ½)/Z' for a Z' after Slater's rules."""
    populations, widths = [], []
    for z in numbers:
        in_3d = min(max(z - 20, 0), 10)
        enclosed = np.array([*(closed for closed in (2, 10, 18 + in_3d) if closed < z), z])
        populations.append(own := np.diff(enclosed, prepend=0))
        n, screened = 1.0 + np.arange(len(own)), z - 0.9 * (enclosed - own) - 0.35 * (own - 1)
        widths.append(n * (n + 0.5) / (3.0 * screened))
    first_shell = offsets([len(own) for own in populations])
    return Atoms(centres, first_shell, np.concatenate(populations, dtype=float), np.concatenate(widths))


def _on_radii(atoms: Atoms) -> Floats:
    heights = atoms.populations / (8.0 * np.pi * atoms.widths**3)
    return heights[:, None] * np.exp(-_RADII / atoms.widths[:, None])  # type: ignore[no-any-return]


@compiled
def _fill_shares(atoms: Atoms, points: Floats, electrons: Floats, start: int, radii: Floats, out: Floats) -> None:
    """For the block at `start`: the distances, (atom, point), and each shell's electrons, (shell, point)."""
    x, y, z, total = points[0, start:], points[1, start:], points[2, start:], np.zeros(BLOCK)
    for atom in range(len(atoms.centres)):
        (cx, cy, cz), r, last = atoms.centres[atom], radii[atom], atoms.first_shell[atom + 1] - 1
        for p in range(BLOCK):
            r[p] = np.sqrt((x[p] - cx) ** 2 + (y[p] - cy) ** 2 + (z[p] - cz) ** 2)
        nearest = smallest(radii, atom)
        for shell in range(atoms.first_shell[atom], last + 1):
            inverse, values = 1.0 / atoms.widths[shell], out[shell]
            if nearest * (inverse - 1.0 / atoms.widths[last]) > _NEGLIGIBLE:
                values[:] = 0.0
                continue
            height = atoms.populations[shell] * inverse**3
            for p in range(BLOCK):
                values[p] = height * exp_minus(r[p] * inverse)
            for p in range(BLOCK):
                total[p] += values[p]
    for p in range(BLOCK):
        total[p] = electrons[start + p] / total[p] if total[p] > 0.0 else 0.0
    for values in out:
        for p in range(BLOCK):
            values[p] *= total[p]


@compiled
def _shell_moments(atoms: Atoms, points: Floats, electrons: Floats, first: int, last: int) -> Floats:
    """∫ ρ_i and ∫ r ρ_i over a range of blocks, (2, shell)."""
    out, radii = np.zeros((2, len(atoms.widths))), scratch(len(atoms.centres) * BLOCK).reshape(-1, BLOCK)
    shares = scratch(len(atoms.widths) * BLOCK).reshape(-1, BLOCK)
    for block in range(first, last):
        _fill_shares(atoms, points, electrons, block * BLOCK, radii, shares)
        for atom in range(len(radii)):
            for shell in range(atoms.first_shell[atom], atoms.first_shell[atom + 1]):
                population = radius = 0.0
                for p in range(BLOCK):
                    population, radius = population + shares[shell, p], radius + shares[shell, p] * radii[atom, p]
                out[0, shell], out[1, shell] = out[0, shell] + population, out[1, shell] + radius
    return out


@compiled
def _atom_moments(atoms: Atoms, points: Floats, electrons: Floats, powers: Ints, first: int, last: int) -> Floats:
    """moments() over a range of blocks."""
    out, radii = np.zeros((len(atoms.centres), len(powers))), scratch(len(atoms.centres) * BLOCK).reshape(-1, BLOCK)
    shares, factors = scratch(len(atoms.widths) * BLOCK).reshape(-1, BLOCK), np.empty((4, BLOCK))
    own, term = np.empty(BLOCK), np.empty(BLOCK)
    for block in range(first, last):
        _fill_shares(atoms, points, electrons, block * BLOCK, radii, shares)
        for atom in range(len(radii)):
            for p in range(BLOCK):
                own[p], factors[3, p] = 0.0, radii[atom, p]
                for shell in range(atoms.first_shell[atom], atoms.first_shell[atom + 1]):
                    own[p] += shares[shell, p]
                for axis in range(3):
                    factors[axis, p] = points[axis, block * BLOCK + p] - atoms.centres[atom, axis]
            for moment in range(len(powers)):
                for p in range(BLOCK):
                    term[p] = own[p]
                for factor in range(4):
                    for _ in range(powers[moment, factor]):
                        for p in range(BLOCK):
                            term[p] *= factors[factor, p]
                out[atom, moment] += term.sum()
    return out
