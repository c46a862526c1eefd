"""An SCF wavefunction as QCSchema's WavefunctionProperties, in the AO basis and in CCA order."""

from typing import Any

import numpy as np
from psi4 import core


def describe_wavefunction(wfn: Any) -> dict[str, Any]:
    basis = wfn.basisset()
    order = _cca_order(basis)
    overlap = core.MintsHelper(basis).ao_overlap().np
    restricted = bool(wfn.same_a_b_orbs() and wfn.same_a_b_dens())
    fields: dict[str, Any] = {"basis": _describe_basis(basis), "restricted": restricted}
    for spin in "a" if restricted else "ab":
        orbitals = np.array(getattr(wfn, f"C{spin}_subset")("AO", "ALL"))  # (AO, MO), by rising energy
        density = np.array(getattr(wfn, f"D{spin}_subset")("AO"))
        fock = np.array(getattr(wfn, f"F{spin}_subset")("AO"))
        # From the density, because the occupied orbitals need not be the lowest.
        dual = overlap @ orbitals
        occupations = np.sum(dual * (density @ dual), axis=0).round(6) + 0.0
        arrays = {
            "orbitals": orbitals[order],
            "density": density[np.ix_(order, order)],
            "fock": fock[np.ix_(order, order)],
            "eigenvalues": np.array(getattr(wfn, f"epsilon_{spin}_subset")("AO", "ALL")),
            "occupations": occupations,
        }
        for name, array in arrays.items():
            fields[f"scf_{name}_{spin}"] = array.tolist()
            fields[f"{name}_{spin}"] = f"scf_{name}_{spin}"
    return fields


def _cca_order(basis: Any) -> list[int]:
    """Psi4's index of each function. Its solid harmonics run m = 0, 1, -1, 2, ...; CCA's from -l to l."""
    order: list[int] = []
    for shell in map(basis.shell, range(basis.nshell())):
        if shell.is_pure():
            within = [2 * m - 1 if m > 0 else -2 * m for m in range(-shell.am, shell.am + 1)]
        else:
            within = list(range(shell.nfunction))
        order += [shell.function_index + index for index in within]
    return order


def _describe_basis(basis: Any) -> dict[str, Any]:
    molecule = basis.molecule()
    centers = {}
    for atom in range(molecule.natom()):
        shells = (basis.shell(n) for n in range(basis.nshell()) if basis.shell_to_center(n) == atom)
        centers[f"{molecule.symbol(atom).title()}{atom + 1}"] = {
            "electron_shells": [_describe_shell(shell) for shell in shells],
            "ecp_electrons": basis.n_ecp_core(molecule.label(atom)) if molecule.Z(atom) else 0,
        }
    return {"name": basis.name(), "center_data": centers, "atom_map": list(centers)}


def _describe_shell(shell: Any) -> dict[str, Any]:
    """The coefficients are those of normalised primitives, and make a normalised function."""
    exponents = np.array([shell.exp(n) for n in range(shell.nprimitive)])
    coefficients = np.array([shell.original_coef(n) for n in range(shell.nprimitive)])
    ratio = 2 * np.sqrt(np.outer(exponents, exponents)) / np.add.outer(exponents, exponents)
    norm = np.sqrt(coefficients @ ratio ** (shell.am + 1.5) @ coefficients)
    return {
        "angular_momentum": [shell.am],
        "harmonic_type": "spherical" if shell.is_pure() else "cartesian",
        "exponents": exponents.tolist(),
        "coefficients": [(coefficients / norm).tolist()],
    }
