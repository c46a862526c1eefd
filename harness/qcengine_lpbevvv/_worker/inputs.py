"""Give Psi4 the molecule, the options and the method, and make sure that it took them."""

import difflib
from pathlib import Path
from typing import Any

import psi4
from psi4 import core
from psi4.driver.procrouting import dft, procedures
from psi4.driver.qcdb import libmintsbasisset

import psi4_lpbevvv

from .._user_files import digest
from .errors import InputFault, reason
from .plugin import PLUGIN_OPTIONS, methods, surroundings

_OF_OUR_METHODS = ("lpbevvv_kernel", "lpbevvv_beta", "lpbevvv_alpha", "lpbevvv_solvent")


def build_molecule(schema: dict[str, Any]) -> Any:
    # QCElemental has checked the masses unless the job told it not to.
    molecule = core.Molecule.from_schema(schema, nonphysical=True)
    molecule.update_geometry()
    return molecule


def set_options(options: dict[str, Any]) -> None:
    for key, value in options.items():
        try:
            _set_option(key, value)
        except Exception as error:
            raise InputFault(f"Cannot set the keyword {key!r} to {value!r}: {reason(error)}") from error


def _set_option(key: str, value: Any) -> None:
    if key == "pcm__input":  # Not an option, but Psi4's name for the text of a PCM block.
        psi4.set_options({key: value})
        return
    module, _, name = key.upper().rpartition("__")
    known = sorted({*core.get_global_option_list(), *PLUGIN_OPTIONS})
    if name not in known:
        raise InputFault(f"it is unknown.{_suggestion(name, known)}")
    if value is None or (isinstance(value, dict) and name != "LPBEVVV_SOLVENT_RADII"):
        raise InputFault("give text, a number or a list.")
    if name in PLUGIN_OPTIONS:
        if module:
            raise InputFault(f"the plugin's options are global. Use {name.lower()!r}.")
        psi4_lpbevvv.set_options({name: value})  # A later Psi4 may not let the plugin add them to its own.
        return
    scope = (module, name) if module else (name,)
    if module:
        setter, changed = core.set_local_option, core.has_local_option_changed
    else:
        setter, changed = core.set_global_option, core.has_global_option_changed
    setter(*scope, value)
    if not changed(*scope):  # Psi4 drops text given for a number, and YAML reads 1e-8 as text.
        setter(*scope, int(value) if value.strip().isdigit() else float(value))
    stored = core.get_local_option(*scope) if module else core.get_global_option(name)
    if isinstance(value, float) and isinstance(stored, int) and stored != value:
        raise InputFault(f"Psi4 would read it as {stored}.")


def check_method(method: str, driver: str, arguments: dict[str, Any], options: dict[str, Any]) -> None:
    """Accept Hartree-Fock and any functional, also with td-: the results describe an SCF wavefunction."""
    if method not in procedures["energy"]:
        raise InputFault(f"Unknown method {method!r}.{_suggestion(method, list(procedures['energy']))}")
    if method.startswith("td-") and driver != "energy":  # Psi4 would differentiate the ground state.
        raise InputFault(f"The method {method!r} needs the driver 'energy', not {driver!r}.")
    if method != "scf" and method.removeprefix("td-") not in dft.functionals:
        raise InputFault(f"The method {method!r} is not Hartree-Fock or DFT. Run it with the program 'psi4'.")
    is_ours = methods.find(arguments.get("dft_functional", method.removeprefix("td-")))
    if not is_ours and (ignored := [name for name in _OF_OUR_METHODS if name in options]):
        raise InputFault(
            f"Psi4 itself computes {method!r}, and would ignore the keyword {ignored[0]}. "
            "Leave it out, or choose a method of the plugin, such as lpbevvv or wb97m-v-fast."
        )


def note_basis_files(user_files: dict[str, str | None]) -> None:
    """From now on, note each basis file that Psi4 looks for, also the auxiliary ones that it chooses itself."""
    search = libmintsbasisset.search_file

    def search_and_note(name: str, folders: str) -> Any:
        if name not in user_files:
            user_files[name] = digest(name, first=Path.cwd())
        return search(name, folders)

    libmintsbasisset.search_file = search_and_note


def note_potential_file(user_files: dict[str, str | None]) -> None:
    """The option POTFILE holds either the name of a file or its text."""
    if surroundings.is_embedded() and "@COORDINATES" not in (name := core.get_option("PE", "POTFILE")):
        user_files[name] = digest(name, first=Path.cwd())


def check_occupation(molecule: Any) -> None:
    """Psi4 crashes when the electrons do not fit into the basis, and lets DOCC and SOCC overrule the molecule."""
    name = core.get_option("SCF", "BASIS")
    if not name:
        return  # A composite method brings its own; for any other, Psi4 says that it is missing.
    basis = core.BasisSet.build(molecule.clone(), "ORBITAL", name, quiet=True)
    nuclei = sum(map(basis.molecule().Z, range(molecule.natom())))  # Less the core electrons that ECPs stand for.
    electrons = round(nuclei - molecule.molecular_charge())
    unpaired = molecule.multiplicity() - 1
    if unpaired > electrons or electrons + unpaired > 2 * basis.nbf():
        raise InputFault(
            f"{electrons} electrons cannot have multiplicity {unpaired + 1} "
            f"in the {basis.nbf()} functions of the basis {name}."
        )
    if core.has_option_changed("SCF", "DOCC") or core.has_option_changed("SCF", "SOCC"):
        doubly, singly = (sum(core.get_option("SCF", option)) for option in ("DOCC", "SOCC"))
        if (2 * doubly + singly, singly) != (electrons, unpaired):
            raise InputFault(
                f"docc and socc hold {2 * doubly + singly} electrons with multiplicity {singly + 1}, "
                f"but the molecule has {electrons} with multiplicity {unpaired + 1}."
            )


def _suggestion(name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name, known, cutoff=0.75)
    return f" Did you mean {' or '.join(close).lower()}?" if close else ""
