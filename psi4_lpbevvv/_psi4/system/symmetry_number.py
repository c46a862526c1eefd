"""The rotational symmetry number of a geometry that is only nearly symmetric, as an optimised one is."""

import warnings
from itertools import product
from typing import Any

import numpy as np
from psi4 import constants, core
from scipy.spatial.distance import cdist

from ..._support.arrays import Floats

_TOLERANCE = 0.02  # In bohr.


def warn_of_lost_symmetry(molecule: Any) -> None:
    if core.has_option_changed("THERMO", "ROTATIONAL_SYMMETRY_NUMBER"):
        return
    atoms = [atom for atom in range(molecule.natom()) if molecule.Z(atom)]
    nearly = symmetry_number(np.array(molecule.geometry())[atoms], np.array([molecule.mass(atom) for atom in atoms]))
    if nearly > (used := molecule.rotational_symmetry_number()):
        error = 1e-3 * constants.R * core.get_option("THERMO", "T") * np.log(nearly / used) / constants.cal2J
        message = (
            f"psi4_lpbevvv: Psi4 has taken the rotational symmetry number {used}, but the geometry is within "
            f"{_TOLERANCE} bohr of one with {nearly}. If that is the true one, the free energy is {error:.2f} kcal/mol "
            f"too low. Set ROTATIONAL_SYMMETRY_NUMBER to {nearly}."
        )
        core.print_out(f"\n  {message}\n")
        warnings.warn(message, stacklevel=2)


def symmetry_number(geometry: Floats, masses: Floats) -> int:
    """The number of ways to permute like atoms by a proper rotation."""
    points = geometry - masses @ geometry / masses.sum()
    radii, unlike = np.linalg.norm(points, axis=1), np.abs(masses[:, None] - masses) > 1e-6
    first = radii.argmax()
    second = np.linalg.norm(np.cross(points[first], points), axis=1).argmax()
    images = (np.flatnonzero(~unlike[atom] & (np.abs(radii - radii[atom]) < _TOLERANCE)) for atom in (first, second))
    permutations = set()
    for pair in product(*images):
        order = np.where(unlike, np.inf, cdist(_turned(points, [first, second], points[list(pair)]), points)).argmin(1)
        if np.linalg.norm(_turned(points, slice(None), points[order]) - points[order], axis=1).max() < _TOLERANCE:
            permutations.add(tuple(order))
    return len(permutations)


def _turned(points: Floats, some: Any, targets: Floats) -> Floats:
    """By the rotation that takes some of them nearest to their targets, after Kabsch."""
    left, _, right = np.linalg.svd(points[some].T @ targets)
    return points @ (left * [1.0, 1.0, np.linalg.det(left @ right)]) @ right  # type: ignore[no-any-return]
