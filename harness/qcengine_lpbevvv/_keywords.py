"""A job's keywords, and the combinations of them that Psi4 would pass over without a word."""

import re
from typing import Any

import numpy as np
from qcengine.exceptions import InputError

MOLECULE_FIELDS = "molecule_fields"
UNHASHED = ("fix_symmetry", "atom_labels")
"""The fields of a molecule that can change a result, and that QCFractal's hash of the molecule leaves out."""

# Psi4 ignores an argument that it does not know, and others (bsse_type, irrep) change what the result means.
_FUNCTION_KWARGS = ("dertype", "dft_functional", "external_potentials", "properties", "use_c1", "write_orbitals")
_A_FIELD = "For an electric field, set perturb_with to 'dipole' and perturb_dipole to its three components."
_DERTYPES = (0, 1, 2, "energy", "gradient", "hessian")
# What describes a change of the Hamiltonian or of the state, and the option without which Psi4 does not read it.
_SWITCHES = {
    "perturb_(dipole|magnitude)": "perturb_h",
    "input": "pcm",
    "ddx_(model|solvent|solvent_epsilon)": "ddx",
    "potfile": "pe",
    "frac_(occ|val)": "frac_start",
    "mom_(occ|vir)": "mom_start",
    "basis_relativistic|dkh_order": "relativistic",
}


def split(keywords: Any, method: str, driver: str) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return the options, the arguments of Psi4's driver and the fields that replace the molecule's, in lower case."""
    options = _lower_keys(keywords, "keywords")
    arguments = _function_kwargs(options.pop("function_kwargs", {}), method, driver)
    fields = _lower_keys(options.pop(MOLECULE_FIELDS, {}), MOLECULE_FIELDS)
    if unknown := sorted(set(fields) - set(UNHASHED)):
        raise InputError(f"Unknown {MOLECULE_FIELDS} {unknown}. Choose from {', '.join(UNHASHED)}.")
    # An option for one module takes precedence over the global one.
    by_name = {key.rpartition("__")[2]: options[key] for key in sorted(options, key=lambda key: "__" in key)}
    _check_switches(by_name)
    _check_field(by_name)
    return options, arguments, fields


def _lower_keys(mapping: Any, name: str) -> dict[str, Any]:
    if not isinstance(mapping, dict):
        raise InputError(f"{name} must be a dictionary, not {mapping!r}.")
    lowered: dict[str, Any] = {}
    for key, value in mapping.items():
        if (plain := str(key).strip().lower()) in lowered:
            raise InputError(f"{plain!r} appears twice in {name}.")
        lowered[plain] = value
    return lowered


def _function_kwargs(given: Any, method: str, driver: str) -> dict[str, Any]:
    arguments = _lower_keys(given, "function_kwargs")
    if unknown := sorted(set(arguments) - set(_FUNCTION_KWARGS)):
        raise InputError(f"Unknown function_kwargs {unknown}. Choose from {', '.join(_FUNCTION_KWARGS)}.")
    if "dft_functional" in arguments and method != "scf":
        raise InputError(f"dft_functional would replace the method {method!r}. Use it with the method 'scf'.")
    if arguments.get("dertype", 0) not in _DERTYPES:
        raise InputError(f"dertype must be one of {_DERTYPES}, not {arguments['dertype']!r}.")
    if not isinstance(arguments.get("write_orbitals", False), bool):  # Psi4 takes any text for the name of a file.
        raise InputError("write_orbitals must be true or false. For the orbitals, set the protocol 'wavefunction'.")
    if "properties" in arguments:
        if driver != "properties":
            raise InputError(f"function_kwargs['properties'] needs the driver 'properties', not {driver!r}.")
        names = arguments["properties"]
        if not isinstance(names, list | tuple | np.ndarray) or not all(isinstance(n, str) for n in names):
            raise InputError(f"function_kwargs['properties'] must be a list of names, not {names!r}.")
    return arguments


def _check_switches(options: dict[str, Any]) -> None:
    """A switch that the job itself turns off is its own choice."""
    for pattern, switch in _SWITCHES.items():
        for name, value in options.items():
            if re.fullmatch(pattern, name) and _is_given(value) and switch not in options:
                key = "pcm__input" if name == "input" else name
                raise InputError(f"Psi4 would ignore the keyword {key} without the keyword {switch}. Set that too.")


def _check_field(options: dict[str, Any]) -> None:
    kind = str(options.get("perturb_with", "dipole")).lower()
    unread = "perturb_magnitude" if kind == "dipole" else "perturb_dipole"
    if _is_given(options.get(unread)):
        raise InputError(f"With perturb_with {kind!r}, Psi4 would ignore {unread}. " + _A_FIELD)


def _is_given(value: Any) -> bool:
    """Whether it is anything but empty or zero."""
    return any(map(_is_given, value)) if isinstance(value, list | tuple | np.ndarray) else bool(value)
