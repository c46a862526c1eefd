"""The grids of the nonlocal term and of the semilocal part, from Psi4's DFT grids.

Psi4 does not say which atom a point belongs to, and the gradient needs to know. So we take its atomic grids and
its orientation, and share out space ourselves.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from psi4 import core
from scipy.spatial import KDTree

from ..._grid.atomic import coarse_grid, pruned_grid, thinned
from ..._grid.blocks import Grid, blocked
from ..._grid.molecular import AtomicGrid, Frame, Layout, local_reach
from ..._nonlocal.loose_electrons import Tails
from ..._nonlocal.term import Quadrature
from ..._support.arrays import Floats, Ints
from ..._support.threads import ThreadPool
from . import overrides
from .bases import atomic_numbers, lone_atom

_SIZE_OPTIONS = ("DFT_VV10_RADIAL_POINTS", "DFT_VV10_SPHERICAL_POINTS")
_PLAIN = {"DFT_GRID_NAME": "", "DFT_RADIAL_SCHEME": "TREUTLER"}
_CHEAPEST = {**_PLAIN, "DFT_NUCLEAR_SCHEME": "STRATMANN"}  # Psi4's other partitions cost N³.
_CELL_SIZE_POWERS = {"TREUTLER": 0.5, "BECKE": 1.0}  # Of the atomic radius.
_DEFAULT_SIZE, _PROBE = (50, 146), (7, 14)
_LEBEDEV = (1, 6, 14, 26, 38, 50, 74, 86, 110, 146, 170, 194, 230, 266, 302, 350, 434, 590, 770, 974, 1202, 1454, 1730)
_LEBEDEV += (2030, 2354, 2702, 3074, 3470, 3890, 4334, 4802, 5294, 5810)  # type: ignore[assignment]
_MOST_RADIAL_POINTS = 2000
_LARGEST_PROBE = 12  # In atoms.
_SMALLEST_SEMILOCAL_SHARE = 1e-13  # The semilocal energy density beside a heavy nucleus is far above the term's.
# In the order of the bits of Psi4's point groups: C2 about z, y and x, inversion, and the planes xy, xz and yz.
_OPERATIONS = ((-1, -1, 1), (-1, 1, -1), (1, -1, -1), (-1, -1, -1), (1, 1, -1), (1, -1, 1), (-1, 1, 1))


def symmetry_operations(molecule: Any) -> Floats:
    """The operations of the point group that Psi4 uses, as the signs that each gives to x, y and z."""
    bits = molecule.point_group().bits()
    return np.array([(1, 1, 1), *(signs for bit, signs in enumerate(_OPERATIONS) if bits >> bit & 1)], dtype=float)


def require_size(prefix: str, radial: int, spherical: int) -> None:
    if not 1 <= radial <= _MOST_RADIAL_POINTS:
        raise ValueError(f"{prefix}_RADIAL_POINTS must be positive and at most {_MOST_RADIAL_POINTS}, not {radial}.")
    if spherical not in _LEBEDEV:
        raise ValueError(f"{prefix}_SPHERICAL_POINTS must be a Lebedev number, such as 146 or 302, not {spherical}.")


def sized_by_user() -> bool:
    return any(map(overrides.changed, _SIZE_OPTIONS))


def images_of_atoms(molecule: Any) -> Ints:
    """The atom that each of the symmetry_operations() takes each atom to, (operation, atom)."""
    arms = np.array(molecule.geometry()) - np.mean(molecule.geometry(), axis=0)
    return KDTree(arms).query(symmetry_operations(molecule)[:, None] * arms)[1]  # type: ignore[no-any-return]


def default_quadrature(molecule: Any, fitted: bool, tails: Tails, pool: ThreadPool) -> Quadrature:
    """Our pruned grid for the nonlocal term."""
    atoms = {number: _default_grid(number, fitted, tails.get(number, 0.0)) for number in atomic_numbers(molecule)}
    return Quadrature.of(_layout(molecule, atoms, local=True), False, "default, pruned", pool)


def psi4_quadrature(basis: Any, thin: bool, local: bool, pool: ThreadPool) -> Quadrature:
    """Psi4's VV10 grid. It may be thinned in the cores, and on a large molecule its partition may be local."""
    molecule = basis.molecule()
    radial, spherical = (core.get_option("SCF", name) for name in _SIZE_OPTIONS)
    description = f"{radial} x {spherical}"
    if not _can_rebuild(molecule, pool):
        grid = as_blocks(_psi4_grid(molecule, basis, radial, spherical), pool)
        nominal_size = molecule.natom() * radial * spherical
        return Quadrature(grid, None, True, f"{description}, held fixed in gradients", nominal_size)
    atoms = _psi4_atoms(molecule, radial, spherical)
    if thin:
        atoms = {number: thinned(grid, number, _sphere) for number, grid in atoms.items()}
        description += ", thinned in the cores"
    return Quadrature.of(_layout(molecule, atoms, local and _is_fine(radial, spherical)), True, description, pool)


def semilocal_layout(molecule: Any, pool: ThreadPool, prefix: str = "DFT") -> Layout | None:
    """Psi4's grid for the semilocal part, or that of other options, if we can put it together."""
    radial, spherical, pruning = (
        core.get_option("SCF", f"{prefix}_{name}") for name in ("RADIAL_POINTS", "SPHERICAL_POINTS", "PRUNING_SCHEME")
    )
    if not _can_rebuild(molecule, pool):
        return None
    atoms = _psi4_atoms(molecule, radial, spherical, {"DFT_PRUNING_SCHEME": pruning})
    description = f"{radial} x {spherical}" + ("" if pruning in ("NONE", "FLAT") else f", pruned by {pruning}")
    layout = _layout(molecule, atoms, _is_fine(radial, spherical))
    return replace(layout, smallest_share=_SMALLEST_SEMILOCAL_SHARE, description=description)


def coarse_layout(molecule: Any) -> Layout:
    """Our grid for the cheap steps of the semilocal part."""
    return _layout(molecule, {number: _coarse_grid(number) for number in atomic_numbers(molecule)}, local=True)


def as_blocks(grid: Any, pool: ThreadPool) -> Grid:
    """One of Psi4's grids as it is."""
    return blocked(*_arrays(grid), pool)[0]


def _is_fine(radial: int, spherical: int) -> bool:
    """A local partition shifts the energy by a share of the grid's own error, which on a coarse grid is too much."""
    return radial >= _DEFAULT_SIZE[0] and spherical >= _DEFAULT_SIZE[1]


def _can_rebuild(molecule: Any, pool: ThreadPool) -> bool:
    """Whether our assembly gives Psi4's grid under the schemes now set: tried on a small one, for a few atoms."""
    if core.get_option("SCF", "DFT_GRID_NAME"):
        return False
    sample = molecule if molecule.natom() <= _LARGEST_PROBE else _sample(tuple(sorted({*atomic_numbers(molecule)})))
    ours = _layout(sample, _psi4_atoms(sample, *_PROBE), local=False).assembled(pool).grid
    points, weights = _arrays(_psi4_grid(sample, _boundless_basis(), *_PROBE))
    centres = np.array(sample.geometry())

    def integral(points: Floats, weights: Floats) -> float:
        return sum(float(weights @ np.exp(-((points.T - centre - 0.4) ** 2).sum(axis=1))) for centre in centres)

    return bool(np.isclose(integral(ours.points, ours.weights), integral(points, weights), rtol=1e-6))


@cache
def _sample(elements: tuple[int, ...]) -> Any:
    """One atom of each element and two hydrogens, on a helix without any symmetry."""
    turns = np.arange(len(elements) + 2.0)
    helix = np.stack([2.0 * np.cos(1.3 * turns), 1.7 * np.sin(1.3 * turns), 0.9 * turns], axis=1)
    return core.Molecule.from_arrays(geom=helix.ravel(), elez=[*elements, 1, 1], units="Bohr", fix_symmetry="c1")


def _psi4_atoms(
    molecule: Any, radial: int, spherical: int, schemes: dict[str, str] | None = None
) -> dict[int, AtomicGrid]:
    power = _CELL_SIZE_POWERS.get(core.get_option("SCF", "DFT_NUCLEAR_SCHEME"), 0.0)
    return {
        number: AtomicGrid(*_lone_grid(number, radial, spherical, schemes), _radius(number) ** power)
        for number in set(atomic_numbers(molecule))
    }


def _layout(molecule: Any, atoms: dict[int, AtomicGrid], local: bool) -> Layout:
    numbers = atomic_numbers(molecule)
    axes = np.array(_psi4_grid(molecule, _boundless_basis(), 1, 1, _CHEAPEST).orientation())
    frame = Frame(np.array(molecule.geometry()), np.array(numbers, float), axes)
    return Layout(frame, [atoms[number] for number in numbers], local_reach(numbers) if local else math.inf)


@cache
def _coarse_grid(number: int) -> AtomicGrid:
    return coarse_grid(number, _sphere)


@cache
def _default_grid(number: int, fitted: bool, tail: float) -> AtomicGrid:
    return pruned_grid(number, _sphere, fitted, tail)


@cache
def _sphere(count: int) -> tuple[Floats, Floats]:
    points, weights = _lone_grid(2, 1, count, _PLAIN)
    return points / np.linalg.norm(points, axis=0), weights * 4.0 * np.pi / weights.sum()


@cache
def _radius(number: int) -> float:
    """Psi4's radius of an element, up to a common factor: it scales the radial grid."""
    with overrides.overridden({"DFT_BS_RADIUS_ALPHA": 1.0}):
        return float(np.abs(_lone_grid(number, 1, 6, _PLAIN)[0]).max())


def _lone_grid(number: int, radial: int, spherical: int, schemes: dict[str, str] | None) -> tuple[Floats, Floats]:
    """The points and weights of a free atom. The user's tolerance is for the weights in a molecule."""
    with overrides.at_most("DFT_WEIGHTS_TOLERANCE", 1e-15):
        return _arrays(_psi4_grid(_lone_atom(number), _boundless_basis(), radial, spherical, schemes))


def _psi4_grid(molecule: Any, basis: Any, radial: int, spherical: int, schemes: dict[str, str] | None = None) -> Any:
    sizes = {"DFT_RADIAL_POINTS": radial, "DFT_SPHERICAL_POINTS": spherical}
    with overrides.at_most("DFT_BASIS_TOLERANCE", 1e-12 if basis is _boundless_basis() else math.inf):
        return core.DFTGrid.build(molecule, basis, sizes, {"DFT_PRUNING_SCHEME": "FLAT", **(schemes or {})})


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
