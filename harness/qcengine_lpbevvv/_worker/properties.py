"""Psi4's variables under QCSchema's names and in its atomic units."""

from typing import Any

import numpy as np
import psi4
from psi4 import core

from . import response

DEFAULT = (
    "dipole",
    "quadrupole",
    "mulliken_charges",
    "lowdin_charges",
    "wiberg_lowdin_indices",
    "mayer_indices",
)

_SCALARS = {
    "return_energy": "CURRENT ENERGY",
    "scf_total_energy": "SCF TOTAL ENERGY",
    "scf_one_electron_energy": "ONE-ELECTRON ENERGY",
    "scf_two_electron_energy": "TWO-ELECTRON ENERGY",
    "scf_iterations": "SCF ITERATIONS",
}
_OPTIONAL_TERMS = {  # Psi4 reports zero where a method has no such term.
    "scf_xc_energy": "DFT XC ENERGY",
    "scf_vv10_energy": "DFT VV10 ENERGY",
    "scf_dispersion_correction_energy": "DISPERSION CORRECTION ENERGY",
}


def variables_of(wfn: Any) -> dict[str, Any]:
    """The global variables and the wavefunction's, as numbers and nested lists."""
    variables = wfn.variables() | core.variables()
    if response.STABILITY in variables:  # A column for each irrep, which a dense matrix would pad with zeros.
        variables[response.STABILITY] = np.concatenate(variables[response.STABILITY].nph, axis=None)
    # Psi4 stores each of TDDFT's large eigenvectors under sixteen names or more.
    return {name: _plain(value) for name, value in variables.items() if "EIGENVECTOR" not in name}


def standard(variables: dict[str, Any], derivatives: dict[str, Any], wfn: Any, method: str) -> dict[str, Any]:
    """The fields of AtomicProperties."""
    fields = {
        "calcinfo_natom": wfn.molecule().natom(),
        "calcinfo_nbasis": wfn.basisset().nbf(),
        "calcinfo_nmo": wfn.nmo(),
        "calcinfo_nalpha": wfn.nalpha(),
        "calcinfo_nbeta": wfn.nbeta(),
        "nuclear_repulsion_energy": wfn.molecule().nuclear_repulsion_energy(),
        "scf_dipole_moment": _multipole(variables, "DIPOLE", "SCF"),
        "scf_quadrupole_moment": _multipole(variables, "QUADRUPOLE", "SCF")
        or _multipole(variables, "QUADRUPOLE", method.upper()),
        **{field: variables.get(name) for field, name in _SCALARS.items()},
        **{field: variables.get(name) or None for field, name in _OPTIONAL_TERMS.items()},
    }
    only_scf = abs(fields["return_energy"] - fields["scf_total_energy"]) < 1e-9  # Not so a double hybrid.
    for name, derivative in derivatives.items():
        fields[f"return_{name}"] = derivative
        fields[f"scf_total_{name}"] = derivative if only_scf else None
    return {field: value for field, value in fields.items() if value is not None}


def requested(names: list[str], variables: dict[str, Any], method: str) -> dict[str, Any]:
    """The result of the driver "properties": the dipole, polarisabilities, and what Psi4 keeps as one variable."""
    found = {}
    for name in ("dipole", *names):
        if name in ("dipole", "quadrupole"):
            found[name] = _multipole(variables, name.upper(), method.upper())
        elif tensor := response.polarizability(name, variables):
            found[name] = tensor
        else:
            found[name] = variables.get(name.upper().replace("_", " "), variables.get(name.upper()))
            if name.endswith(("_charges", "_spins")) and found[name] is not None:
                found[name] = np.ravel(found[name]).tolist()
    return {name: value for name, value in found.items() if value is not None}


def _multipole(variables: dict[str, Any], pole: str, title: str) -> Any:
    name = f"{title} {pole}"
    shape = (3,) if pole == "DIPOLE" else (3, 3)
    if name in variables:
        return np.reshape(variables[name], shape).tolist()
    # Psi4 1.3 has one variable for each component, in debye and debye ångström.
    keys = [f"{name} {''.join('XYZ'[axis] for axis in sorted(index))}" for index in np.ndindex(shape)]
    if keys[0] not in variables:
        return None
    unit = psi4.constants.dipmom_au2debye * psi4.constants.bohr2angstroms ** (len(shape) - 1)
    return (np.reshape([variables[key] for key in keys], shape) / unit).tolist()


def _plain(value: Any) -> Any:
    if isinstance(value, core.Matrix | core.Vector):
        value = value.to_array(dense=True)
    return np.asarray(value).tolist()
