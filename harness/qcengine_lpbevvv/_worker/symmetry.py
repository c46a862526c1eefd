"""The point group of a job. Psi4 takes it from the nuclei alone, and drops the part of a field that breaks it."""

from typing import Any

import numpy as np
from psi4 import core

from . import inputs
from .errors import InputFault
from .plugin import grids, surroundings

_SAME = 1e-10


def fitting_molecule(schema: dict[str, Any], arguments: dict[str, Any]) -> Any:
    """Psi4's molecule. It is in C1 if its surroundings break its symmetry, unless the job has fixed that."""
    molecule = inputs.build_molecule(schema)
    if molecule.point_group().bits() == 0:
        return molecule
    potentials = arguments.get("external_potentials")
    if cause := _what_breaks(molecule, potentials):
        if schema["fix_symmetry"]:
            raise InputFault(
                f"{cause} does not have the symmetry {schema['fix_symmetry']} that the molecule fixes. "
                "Leave fix_symmetry out, or set it to c1."
            )
    # Psi4 takes even a symmetric potential only in C1, unless this option tells it otherwise.
    elif potentials is None or schema["fix_symmetry"] or core.get_option("SCF", "EXTERNAL_POTENTIAL_SYMMETRY"):
        return molecule
    core.print_out(f"\n  qcengine_lpbevvv: {cause or 'The external potential'} needs C1 symmetry.\n")
    return inputs.build_molecule(schema | {"fix_symmetry": "c1"})


def _what_breaks(molecule: Any, potentials: Any) -> str | None:
    if core.get_option("SCF", "PERTURB_H"):
        kind, field = (core.get_option("SCF", f"PERTURB_{name}") for name in ("WITH", "DIPOLE"))
        if kind == "DIPOLE" and len(field) != 3:
            raise InputFault(f"perturb_h needs three numbers in perturb_dipole, not {field}.")
        if not surroundings.field_keeps_symmetry(molecule):
            return f"The field {field}" if kind == "DIPOLE" else f"The potential of perturb_with {kind.lower()}"
    if potentials is not None and not _are_symmetric_charges(potentials, grids.symmetry_operations(molecule)):
        return "The external potential"
    return "The embedding potential" if surroundings.is_embedded() else None


def _are_symmetric_charges(potentials: Any, operations: Any) -> bool:
    """Whether these are rows [q, x, y, z] or [q, [x, y, z]] that every operation maps onto each other."""
    try:
        rows = np.array([np.hstack(row) for row in potentials], dtype=float)
    except (TypeError, ValueError):
        return False
    if rows.shape[1:] != (4,):
        return False

    def in_order(charges: Any) -> Any:
        return charges[np.lexsort(charges.round(8).T)]

    return all(np.abs(in_order(rows * [1, *signs]) - in_order(rows)).max() < _SAME for signs in operations)
