"""What would leave the nonlocal term out or spoil the energy, and is therefore refused."""

import os
from collections import defaultdict
from typing import Any, NoReturn

import numpy as np
from psi4 import ValidationError, constants, core

from ..._support.memory import MIB
from ..system import grids, seams, surroundings
from . import options, response
from .methods import Method

_REFERENCES = ("RHF", "RKS", "UHF", "UKS")
_KRYPTON, _EXPONENT_OF_CORE = 36, 0.5  # A 1s density is like a Gaussian with the exponent Z²/2.
_ELEMENTS_OF_GRID = {"SG0": set(range(1, 18)) - {2, 10}, "SG1": set(range(1, 19))}
_MOST_ATOMS = 2000
_BYTES_OF_A_POINT = {"DFT": 64, "DFT_VV10": 150}  # The least that it takes to put each grid together.
_ATOMS_TO_SPARE = 2  # The grids of the free atoms are made first, and kept meanwhile.
_X2C_CUTOFF = 1e-12  # Psi4 drops the eigenvalues of the Dirac metric below this share of the largest in their irrep.


def refuse_sapt(name: str) -> NoReturn:
    raise ValidationError(
        f"psi4_lpbevvv: SAPT(DFT) builds its own response, without the plugin's parts of {name}. "
        "Set SAPT_DFT_FUNCTIONAL to pbe0."
    )


def refuse_excited_gradient(name: str) -> NoReturn:
    raise ValidationError(
        f"psi4_lpbevvv: td-{name} has no gradient. Psi4 returns the ground state's energy for it, so an optimisation "
        f"or a frequency would be the ground state's. For those, use {name}."
    )


def refuse_orbital_optimizer(name: str) -> NoReturn:
    raise ValidationError(
        f"psi4_lpbevvv: OpenOrbitalOptimizer builds its own Fock matrices, without the nonlocal term of {name}. "
        "Set ORBITAL_OPTIMIZER_PACKAGE to internal."
    )


def refuse_bypassed_scf(name: str) -> NoReturn:
    raise ValidationError(
        f"psi4_lpbevvv: the SCF iterations did not call the plugin, so they lack a part of {name}. A script that "
        "replaces form_G, form_F or compute_E must call the method that the wavefunction had, and not that of its "
        "class. Without such a script, this Psi4 has an SCF that the plugin does not know."
    )


def check_reference(name: str, reference: str) -> None:
    if reference not in _REFERENCES:
        raise ValidationError(f"psi4_lpbevvv: {name} has no {reference} form. Set REFERENCE to rks or uks.")


def check_request(driver: str, method: Method, kwargs: dict[str, Any]) -> None:
    """Refuse what the arguments of one of Psi4's procedures ask for."""
    if driver == "excited states":
        response.check_excited_states(method, kwargs.get("molecule"))
    elif driver == "properties":
        response.check_properties(method, kwargs.get("properties", ()), kwargs.get("molecule"))
        if method.is_double_hybrid():
            raise ValidationError(f"psi4_lpbevvv: Psi4 has no properties for double hybrids like {method.name}.")


def check_molecule(molecule: Any) -> None:
    """Refuse the settings with which Psi4 crashes on this molecule, or gives a wrong energy."""
    if core.get_option("SCF", "PERTURB_H") and not surroundings.field_keeps_symmetry(molecule):
        _refuse_lost_field("field of PERTURB_H", molecule)
    grid = core.get_option("SCF", "DFT_GRID_NAME")
    for atom in range(molecule.natom()):
        if grid in _ELEMENTS_OF_GRID and molecule.true_atomic_number(atom) not in _ELEMENTS_OF_GRID[grid]:
            raise ValidationError(
                f"psi4_lpbevvv: the named grid {grid} is not defined for {molecule.symbol(atom).title()}. "
                "Leave DFT_GRID_NAME unset."
            )


def check_fitting_basis(basis: Any, fitting_basis: Any) -> None:
    """Psi4 falls back on a fitting basis for ECPs even for an atom that has none, and is then off by hartrees."""
    molecule, tightest = basis.molecule(), defaultdict[int, float](float)
    for shell in range(fitting_basis.nshell()):
        atom = fitting_basis.shell_to_center(shell)
        tightest[atom] = max(tightest[atom], fitting_basis.shell(shell).exp(0))
    for atom in range(molecule.natom() if fitting_basis.nbf() > 1 else 0):
        number = molecule.true_atomic_number(atom)
        if number > _KRYPTON and molecule.Z(atom) == number and tightest[atom] < _EXPONENT_OF_CORE * number**2:
            raise ValidationError(
                f"psi4_lpbevvv: the fitting basis {fitting_basis.blend()} has no functions for the core of "
                f"all-electron {molecule.symbol(atom).title()}. Take a basis with an ECP, give an all-electron "
                "DF_BASIS_SCF, or set SCF_TYPE to pk."
            )


def check_size(molecule: Any) -> None:
    """Refuse too many atoms and grids that cannot be built, before anything large is allocated.

    Psi4 finds a bad grid on one of its threads, from which it does not always return.
    """
    if (atoms := molecule.nallatom()) > _MOST_ATOMS:
        raise ValidationError(f"psi4_lpbevvv: the molecule has {atoms} atoms, and the limit is {_MOST_ATOMS}.")
    is_in_use = {"DFT": not core.get_option("SCF", "DFT_GRID_NAME"), "DFT_VV10": grids.sized_by_user()}
    for prefix in filter(is_in_use.get, is_in_use):
        radial, spherical = (core.get_option("SCF", f"{prefix}_{kind}_POINTS") for kind in ("RADIAL", "SPHERICAL"))
        with options.as_validation_error():
            grids.require_size(prefix, radial, spherical)
        needed = _BYTES_OF_A_POINT[prefix] * (atoms + _ATOMS_TO_SPARE) * radial * spherical
        if needed > core.get_memory():
            raise MemoryError(
                f"psi4_lpbevvv: a grid of {radial} x {spherical} points on {atoms} atoms alone needs "
                f"{needed / MIB:.0f} MiB of Psi4's {core.get_memory() / MIB:.0f} MiB. Raise the memory, or lower "
                f"{prefix}_RADIAL_POINTS or {prefix}_SPHERICAL_POINTS."
            )


def check_external_potential(wavefunction: Any) -> None:
    """Under EXTERNAL_POTENTIAL_SYMMETRY, Psi4 keeps only the totally symmetric part of the potential."""
    external = wavefunction.external_pot()
    if external is None or wavefunction.nirrep() == 1 or not core.get_option("SCF", "EXTERNAL_POTENTIAL_SYMMETRY"):
        return
    potential = external.computePotentialMatrix(wavefunction.basisset()).np
    blocks = [block for block in wavefunction.aotoso().nph if block.size]
    if any(np.abs(a.T @ potential @ b).max() > 1e-9 for i, a in enumerate(blocks) for b in blocks[:i]):
        _refuse_lost_field("external potential", wavefunction.molecule())


def check_x2c_basis(wavefunction: Any) -> None:
    """If Psi4's X2C drops a function, it takes the wrong solutions of the Dirac equation for the electrons."""
    if core.get_global_option("RELATIVISTIC") != "X2C":
        return
    integrals = core.MintsHelper(wavefunction.get_basisset("BASIS_RELATIVISTIC"))
    metrics = integrals.ao_overlap().to_array(), integrals.ao_kinetic().to_array() / (2.0 * constants.c_au**2)
    for irrep in (block for block in integrals.petite_list().aotoso().nph if block.size):
        eigenvalues = np.concatenate([np.linalg.eigvalsh(irrep.T @ metric @ irrep) for metric in metrics])
        if eigenvalues.min() < _X2C_CUTOFF * eigenvalues.max():
            raise ValidationError(
                "psi4_lpbevvv: the uncontracted basis is too nearly dependent for Psi4's X2C, which would give a wrong "
                "core Hamiltonian. Take another basis, or set BASIS_RELATIVISTIC to an uncontracted one in which "
                "nearly equal exponents are merged."
            )


def _refuse_lost_field(what: str, molecule: Any) -> NoReturn:
    raise ValidationError(
        f"psi4_lpbevvv: the {what} breaks the molecule's symmetry, {molecule.schoenflies_symbol()}, and Psi4 would "
        "leave that part of it out. Add 'symmetry c1' to the molecule, and 'no_reorient' to keep your axes."
    )


def _gpu_engine() -> str | None:
    """The switch, if one is on, that moves Psi4's DFT to a GPU."""
    if "BRIANQC_ENABLE" in core.get_global_option_list() and "BRIANQC_ENABLE" in os.environ:
        return "BRIANQC_ENABLE" if os.environ["BRIANQC_ENABLE"].strip() not in ("", "0") else None  # It overrides.
    return next((name for name in ("BRIANQC_ENABLE", "USE_CUEST") if options.of_some_builds(name, False)), None)


def _optimizer_gives_way() -> bool:
    """Whether Psi4 takes its own SCF in the place of OpenOrbitalOptimizer's."""
    names = "LEVEL_SHIFT", "SOSCF", "FRAC_START", "GUESS_MIX", "PCM", "DDX", "PE"
    return options.mom_excites() or any(core.get_option("SCF", name) for name in names)


def checked_settings(method: Method) -> options.Settings:
    """The settings of a job, once we know that it can be done right."""
    seams.require_known_psi4()
    name = method.name
    if core.get_option("SCF", "ORBITAL_OPTIMIZER_PACKAGE") != "INTERNAL" and not _optimizer_gives_way():
        refuse_orbital_optimizer(name)
    if engine := _gpu_engine():
        raise ValidationError(
            f"psi4_lpbevvv: with {engine} Psi4 keeps its grids on the GPU, where {name} cannot reach them. "
            f"Switch {engine} off."
        )
    check_reference(name, reference := core.get_option("SCF", "REFERENCE"))
    settings = options.read(method.kernel, method.damping())
    if core.get_option("SCF", "SAVE_UHF_NOS") and reference in ("UHF", "UKS") and method.is_double_hybrid():
        raise ValidationError(
            f"psi4_lpbevvv: Psi4 would give natural orbitals to the MP2 part of {name}, which needs canonical ones. "
            "Set SAVE_UHF_NOS to false."
        )
    if not 0.0 <= (condition := core.get_option("SCF", "DF_FITTING_CONDITION")) < 1.0:
        raise ValidationError(f"psi4_lpbevvv: DF_FITTING_CONDITION must lie between 0 and 1, not at {condition:g}.")
    response.check_scf(method)
    return settings
