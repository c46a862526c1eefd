"""Psi4's variables under QCSchema's names and in its atomic units."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import psi4
from psi4 import core

from . import response, stability
from .errors import InputFault

_DEFAULT = (
    "dipole",
    "quadrupole",
    "mulliken_charges",
    "lowdin_charges",
    "lowdin_spins",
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
    variables.pop(stability.VARIABLE, None)  # As Psi4 leaves it, it holds numbers that are no eigenvalues.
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


def checked_names(names: list[str] | None) -> list[str]:
    """The properties to ask Psi4 for. By default they are those of QCEngine's program psi4."""
    if names is None:
        return list(_DEFAULT)
    names = [name.lower() for name in names]
    if (on_grid := {"grid_esp", "grid_field"}.intersection(names)) and not Path("grid.dat").exists():
        raise InputFault(f"The property {min(on_grid)} needs its points in extras['extra_infiles']['grid.dat'].")
    if "mo_extents" in names and core.get_option("SCF", "REFERENCE") not in ("RHF", "RKS", "ROHF"):
        raise InputFault("Psi4 gives zeros as the mo_extents of unrestricted orbitals. Leave that property out.")
    return names


def requested(names: list[str], variables: dict[str, Any], wfn: Any, method: str) -> dict[str, Any]:
    """The result of the driver "properties": the dipole, and each property under the name that asked for it."""
    return {name: _property(name, variables, wfn, method.upper()) for name in ("dipole", *names)}


def _property(name: str, variables: dict[str, Any], wfn: Any, title: str) -> Any:
    match name:
        case "dipole" | "quadrupole":
            return _multipole(variables, name.upper(), title)
        case "esp_at_nuclei":
            return [variables[f"ESP AT CENTER {atom + 1}"] for atom in range(wfn.molecule().natom())]
        case "grid_esp":
            return list(wfn.oeprop.Vvals())
        case "grid_field":
            return np.transpose([wfn.oeprop.Exvals(), wfn.oeprop.Eyvals(), wfn.oeprop.Ezvals()]).tolist()
        case "mo_extents":
            return np.transpose([_plain(column) for column in wfn.mo_extents()])[: wfn.nmo()].tolist()
        case "no_occupations":
            *_, both_spins = wfn.no_occupations()
            return [occupation for occupation, *_ in both_spins]
    if name.startswith("multipole("):
        pattern = re.compile(rf"{re.escape(title)} \S+POLE")
        return {key.removeprefix(f"{title} ").lower(): variables[key] for key in filter(pattern.fullmatch, variables)}
    value = response.polarizability(name, variables)
    value = value or variables.get(name.upper().replace("_", " "), variables.get(name.upper()))
    if value is None:
        raise InputFault(f"Psi4 {psi4.__version__} gives no value for the property {name!r}.")
    return np.ravel(value).tolist() if name.endswith(("_charges", "_spins")) else value


def _multipole(variables: dict[str, Any], pole: str, title: str) -> Any:
    name, shape = f"{title} {pole}", (3,) if pole == "DIPOLE" else (3, 3)
    return np.reshape(variables[name], shape).tolist() if name in variables else None


def _plain(value: Any) -> Any:
    if isinstance(value, core.Matrix | core.Vector):
        value = value.to_array(dense=True)
    return np.asarray(value).tolist()
