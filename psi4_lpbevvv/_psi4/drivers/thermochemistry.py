"""The rotational symmetry number in a free energy. Psi4 finds it only in an exactly symmetric geometry."""

from collections.abc import Callable
from inspect import signature
from itertools import product
from typing import Any

import numpy as np
from psi4 import core
from psi4.driver import p4util
from scipy.spatial.distance import cdist

from ..._support.arrays import Floats
from ..scf.hook import hook_of

_OPTION = "ROTATIONAL_SYMMETRY_NUMBER"
_TOLERANCE = 0.02  # In bohr. An optimised geometry is well within this of its symmetry.


def mark_as_ours(wavefunction: Any) -> None:
    """The wavefunction of finite differences has no SCF by which to know it."""
    wavefunction._lpbevvv_has_our_hessian = True


def analysed(original: Callable[..., Any], wfn: Any, *args: Any, **kwargs: Any) -> Any:
    """In the place of Psi4's vibanal_wfn(), which frequency() calls, and a script too for another isotope."""
    if not (hook_of(wfn) or hasattr(wfn, "_lpbevvv_has_our_hessian")):
        return original(wfn, *args, **kwargs)
    if core.has_option_changed("THERMO", _OPTION):
        core.print_out(
            f"\n  psi4_lpbevvv: the rotational symmetry number is {core.get_option('THERMO', _OPTION)}, as set.\n"
        )
        return original(wfn, *args, **kwargs)
    molecule = signature(original).bind(wfn, *args, **kwargs).arguments.get("molecule") or wfn.molecule()
    molecule.update_geometry()
    atoms = [atom for atom in range(molecule.natom()) if molecule.Z(atom)]
    number = symmetry_number(np.array(molecule.geometry())[atoms], np.array([molecule.mass(atom) for atom in atoms]))
    core.print_out(
        f"\n  psi4_lpbevvv: the rotational symmetry number is {number}, from the geometry to within {_TOLERANCE} bohr. "
        f"Set {_OPTION} for another.\n"
    )
    with p4util.OptionsStateCM(["THERMO", _OPTION]):
        core.set_local_option("THERMO", _OPTION, number)
        return original(wfn, *args, **kwargs)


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
    """The points, turned by the rotation that takes some of them nearest to their targets, after Kabsch."""
    left, _, right = np.linalg.svd(points[some].T @ targets)
    return points @ (left * [1.0, 1.0, np.linalg.det(left @ right)]) @ right  # type: ignore[no-any-return]
