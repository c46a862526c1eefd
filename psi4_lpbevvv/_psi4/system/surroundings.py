"""A molecule among external charges or in an embedding: the frame that they share, and the option EXTERN.

Psi4 puts such a molecule back where it was typed before each SCF, even if an optimiser has moved it since. Its finite
differences start from the molecule as it has been turned, and use a symmetry that the surroundings may lack.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from psi4 import ValidationError, core
from scipy.spatial.distance import pdist

from .grids import symmetry_operations

_SAME = 1e-7  # In bohr.


def are_present(arguments: dict[str, Any]) -> bool:
    return "external_potentials" in arguments or is_embedded()


def is_embedded() -> bool:
    return bool(core.get_option("SCF", "PE"))


def hold_in_frame(molecule: Any, geometry: Any) -> None:
    """Keep a molecule at a geometry, without symmetry, until it is moved."""
    molecule.reinterpret_coordentry(False)
    molecule.fix_com(True)
    molecule.fix_orientation(True)
    molecule._initial_cartesian = core.Matrix.from_array(geometry)
    molecule.set_geometry(molecule._initial_cartesian)
    molecule.reset_point_group("c1")
    molecule.update_geometry()
    molecule._lpbevvv_is_held = True


def geometry_among_them(molecule: Any) -> Any:
    """Where the atoms are: as they were typed, if Psi4 has only centred and turned them, and otherwise as they are."""
    molecule.update_geometry()
    present, typed = np.array(molecule.geometry()), getattr(molecule, "_initial_cartesian", None)
    if hasattr(molecule, "_lpbevvv_is_held") or (typed is None and molecule.has_zmatrix()):
        return present
    is_fixed = molecule.com_fixed() and molecule.orientation_fixed()
    # A script may have fixed the frame only after Psi4 had turned it.
    if typed and typed.np.shape == present.shape and np.all(np.abs(pdist(typed.np) - pdist(present)) < _SAME):
        is_turned = not is_fixed or np.abs(_centred_and_turned(molecule, typed.np) - present).max() < _SAME
        return np.array(typed) if is_turned else present
    if not is_fixed:
        raise ValidationError(
            "psi4_lpbevvv: Psi4 has centred or turned this molecule, and its place among the external charges is "
            "lost. Add 'no_com' and 'no_reorient' to the molecule."
        )
    return present


def _centred_and_turned(molecule: Any, geometry: Any) -> Any:
    record = {k: value for k, value in molecule.to_dict().items() if not k.startswith(("fix_", "input_units"))}
    record |= {"geom": geometry.ravel(), "units": "Bohr", "fix_com": False, "fix_orientation": False}
    return np.array(core.Molecule.from_dict(record).geometry())


@contextmanager
def extern_as_argument(arguments: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A job's arguments, with the charges of the option EXTERN among them. Psi4 itself never reads that option."""
    if not hasattr(core, "EXTERN"):
        yield arguments
        return
    field, is_on = core.EXTERN, core.get_option("SCF", "EXTERN")
    if is_on and field is not None:
        if "external_potentials" in arguments:
            raise ValidationError("psi4_lpbevvv: give the charges by EXTERN or by external_potentials, not by both.")
        if field.getGaussians() or field.getMatrix() is not None:
            raise ValidationError("psi4_lpbevvv: EXTERN can hold only point charges. Use external_potentials.")
        if charges := [list(row) for row in field.getCharges()]:
            arguments = arguments | {"external_potentials": charges}
    del core.EXTERN  # Psi4 refuses the argument while this exists.
    try:
        yield arguments
    finally:
        core.EXTERN = field
        if is_on:  # Finite differences forget the option.
            core.set_global_option("EXTERN", True)


def field_keeps_symmetry(molecule: Any) -> bool:
    """Whether the field of PERTURB_H has the molecule's symmetry."""
    kind, signs = core.get_option("SCF", "PERTURB_WITH"), symmetry_operations(molecule)
    if kind == "DIPOLE":
        field = np.array([*core.get_option("SCF", "PERTURB_DIPOLE"), 0.0, 0.0, 0.0][:3], dtype=float)
    elif kind in ("DIPOLE_X", "DIPOLE_Y", "DIPOLE_Z"):
        field = np.eye(3)["XYZ".index(kind[-1])] * core.get_option("SCF", "PERTURB_MAGNITUDE")
    else:
        return len(signs) == 1
    return bool((signs * field == field).all())
