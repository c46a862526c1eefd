"""The grid of the nonlocal term, from Psi4's DFT grids.

Psi4 does not say which atom a point belongs to, and the gradient needs to know. So we take its atomic grids and
its orientation, and share out space ourselves.
"""

from functools import cache
from typing import Any

import numpy as np
from psi4 import core

from .._grid.atomic import pruned_grid, thinned
from .._grid.blocks import blocked
from .._grid.molecular import AtomicGrid, MolecularGrid
from .._support.arrays import Floats
from .._support.threads import Team
from .._term import Quadrature
from . import options
from .bases import atomic_numbers, lone_atom

_SIZE_OPTIONS = ("DFT_VV10_RADIAL_POINTS", "DFT_VV10_SPHERICAL_POINTS")
_PLAIN = {"DFT_GRID_NAME": "", "DFT_RADIAL_SCHEME": "TREUTLER"}
_CELL_SIZE_POWERS = {"TREUTLER": 0.5, "BECKE": 1.0}  # Of the atomic radius.
_PROBE = (7, 14)


def quadrature(molecule: Any, basis: Any, like_psi4: bool, settings: options.Settings, team: Team) -> Quadrature:
    """Our pruned grid; or Psi4's VV10 grid, for a method that is to match Psi4 or a user who has sized it."""
    if not (like_psi4 or any(map(options.changed, _SIZE_OPTIONS))):
        grid = _assembled(molecule, {n: _default_grid(n, settings.fitted) for n in atomic_numbers(molecule)}, team)
        return Quadrature(grid.grid, grid.response, False, "default, pruned")
    radial, spherical = (core.get_option("SCF", name) for name in _SIZE_OPTIONS)
    if radial < 1:
        raise ValueError(f"{_SIZE_OPTIONS[0]} must be positive, not {radial}.")
    description = f"{radial} x {spherical}"
    if _can_rebuild(molecule, team):
        thin = not settings.parameters.separable and settings.algorithm != "direct"
        grid = _assembled(molecule, _psi4_atoms(molecule, radial, spherical, thin), team)
        return Quadrature(grid.grid, grid.response, True, description + ", thinned in the cores" * thin)
    points, weights = _arrays(_psi4_grid(molecule, basis, radial, spherical))
    return Quadrature(blocked(points, weights)[0], None, True, f"{description}, held fixed in gradients")


def _can_rebuild(molecule: Any, team: Team) -> bool:
    """Whether our assembly gives Psi4's grid under the schemes now set: tried on a small one."""
    if core.get_option("SCF", "DFT_GRID_NAME"):
        return False
    ours = _assembled(molecule, _psi4_atoms(molecule, *_PROBE, thin=False), team, whole=True).grid
    points, weights = _arrays(_psi4_grid(molecule, _boundless_basis(), *_PROBE))
    centres = np.array(molecule.geometry())

    def integral(points: Floats, weights: Floats) -> float:
        return sum(float(weights @ np.exp(-((points.T - centre - 0.4) ** 2).sum(axis=1))) for centre in centres[:32])

    return bool(np.isclose(integral(ours.points, ours.weights), integral(points, weights), rtol=1e-8))


def _psi4_atoms(molecule: Any, radial: int, spherical: int, thin: bool) -> dict[int, AtomicGrid]:
    power = _CELL_SIZE_POWERS.get(core.get_option("SCF", "DFT_NUCLEAR_SCHEME"), 0.0)
    atoms = {}
    for number in set(atomic_numbers(molecule)):
        points, weights = _arrays(_psi4_grid(_lone_atom(number), _boundless_basis(), radial, spherical))
        atoms[number] = AtomicGrid(points, weights, _radius(number) ** power)
        if thin:
            atoms[number] = thinned(atoms[number], number, _sphere)
    return atoms


def _assembled(molecule: Any, atoms: dict[int, AtomicGrid], team: Team, whole: bool = False) -> MolecularGrid:
    numbers = atomic_numbers(molecule)
    axes = np.array(_psi4_grid(molecule, _boundless_basis(), 1, 6, _PLAIN).orientation())
    return MolecularGrid(
        np.array(molecule.geometry()), np.array(numbers, float), axes, [atoms[n] for n in numbers], team, whole
    )


@cache
def _default_grid(number: int, fitted: bool) -> AtomicGrid:
    return pruned_grid(number, _sphere, fitted)


@cache
def _sphere(count: int) -> tuple[Floats, Floats]:
    points, weights = _arrays(_psi4_grid(_lone_atom(2), _boundless_basis(), 1, count, _PLAIN))
    return points / np.linalg.norm(points, axis=0), weights * 4.0 * np.pi / weights.sum()


def _radius(number: int) -> float:
    """Psi4's radius of an element, up to a common factor: it scales the radial grid."""
    return float(np.abs(_arrays(_psi4_grid(_lone_atom(number), _boundless_basis(), 1, 6, _PLAIN))[0]).max())


def _psi4_grid(molecule: Any, basis: Any, radial: int, spherical: int, schemes: dict[str, str] | None = None) -> Any:
    sizes = {"DFT_RADIAL_POINTS": radial, "DFT_SPHERICAL_POINTS": spherical}
    try:
        return core.DFTGrid.build(molecule, basis, sizes, {"DFT_PRUNING_SCHEME": "FLAT", **(schemes or {})})
    except RuntimeError as error:
        if "Lebedev" not in str(error):
            raise
        raise ValueError(f"{_SIZE_OPTIONS[1]} must be a Lebedev number, such as 146 or 302, not {spherical}.") from None


def _arrays(grid: Any) -> tuple[Floats, Floats]:
    rows = np.hstack([[np.array(row) for row in (b.x(), b.y(), b.z(), b.w())] for b in grid.blocks()])
    return rows[:3], rows[3]


_lone_atom = cache(lone_atom)


@cache
def _boundless_basis() -> Any:
    """Psi4 drops the points that no basis function reaches. This one function reaches them all."""

    def boundless(molecule: Any, role: str) -> dict[str, str]:
        molecule.set_basis_all_atoms("boundless", role=role)
        return {"boundless": "spherical\n****\nHe 0\nS 1 1.00\n0.00000001 1.0\n****\n"}

    return core.BasisSet.build(_lone_atom(2), "BASIS", boundless, quiet=True)
