"""Turn an AtomicInput into the JSON that the worker reads, refusing what Psi4 would silently misread."""

import json
from typing import Any

import numpy as np
from qcelemental.models.v2 import AtomicInput, Molecule
from qcengine.config import TaskConfig
from qcengine.exceptions import InputError, ResourceError

# Psi4 ignores an argument that it does not know, and others (bsse_type, irrep) change what the result means.
_FUNCTION_KWARGS = ("dertype", "dft_functional", "external_potentials", "properties")
_DERTYPES = (0, 1, 2, "energy", "gradient", "hessian")
_LEAST_MEMORY = 250 * 2**20  # Psi4's own minimum, in bytes.


def serialize_job(request: AtomicInput, config: TaskConfig) -> str:
    specification = request.specification
    method = specification.model.method.strip().lower()
    driver = specification.driver.value
    options = _lower_keys(specification.keywords, "keywords")
    arguments = _function_kwargs(options.pop("function_kwargs", {}), method, driver)
    _set_basis(options, specification.model.basis)

    if request.molecule.molecular_multiplicity != 1:
        options.setdefault("reference", "uhf")  # Psi4 makes this UKS for a functional.
    if driver == "hessian":
        # Psi4 projects out rotations wherever the gradient is small. Away from a stationary point, what is
        # left is not the second derivative.
        options.setdefault("fd_project", False)

    job: dict[str, Any] = {
        "molecule": _molecule(request.molecule),
        "driver": driver,
        "method": method,
        "options": options,
        "function_kwargs": arguments,
        "wavefunction": specification.protocols.wavefunction != "none",
        "native_files": specification.protocols.native_files == "all",
        **_resources(config),
    }
    for name, value in (options | arguments | job["molecule"]).items():
        try:
            _to_json(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name!r} must hold only text, finite numbers and lists: {error}") from None
    return _to_json(job)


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
    if "properties" in arguments:
        if driver != "properties":
            raise InputError(f"function_kwargs['properties'] needs the driver 'properties', not {driver!r}.")
        names = arguments["properties"]
        if not isinstance(names, list | tuple | np.ndarray) or not all(isinstance(n, str) for n in names):
            raise InputError(f"function_kwargs['properties'] must be a list of names, not {names!r}.")
    return arguments


def _set_basis(options: dict[str, Any], basis: Any) -> None:
    if basis is not None and not isinstance(basis, str):
        raise InputError("model.basis must be a name. For a basis of your own, put a .gbs file on PSIPATH.")
    if basis := (basis or "").strip():
        for key in ("basis", "scf__basis"):
            if str(options.get(key, basis)).lower() != basis.lower():
                raise InputError(f"The keyword {key} is {options[key]!r}, but model.basis is {basis!r}.")
        options["basis"] = basis


def _molecule(molecule: Molecule) -> dict[str, Any]:
    """The molecule in the layout that every Psi4 reads, held in the caller's frame."""
    if not np.any(molecule.real):
        raise InputError("The molecule has only ghost atoms.")
    fields = {
        name: getattr(molecule, name)
        for name in ("symbols", "real", "masses", "mass_numbers", "atom_labels", "fragments", "fix_symmetry")
    }
    for name in (
        "molecular_charge",
        "molecular_multiplicity",
        "fragment_charges",
        "fragment_multiplicities",
    ):
        value = np.asarray(getattr(molecule, name))
        if np.any(value % 1 != 0):  # Psi4 would truncate it.
            raise InputError(f"{name} must be integer, not {value}.")
        fields[name] = value.astype(int)
    return fields | {
        "schema_name": "qcschema_molecule",
        "schema_version": 2,
        "geometry": np.ravel(molecule.geometry),
        "fix_com": True,
        "fix_orientation": True,
    }


def _resources(config: TaskConfig) -> dict[str, int]:
    memory = int(config.memory * 2**30)
    if memory < _LEAST_MEMORY:
        raise ResourceError(f"{config.memory} GiB is too little memory: Psi4 needs at least 250 MiB.")
    return {"memory": memory, "ncores": config.ncores}


def _to_json(value: Any) -> str:
    return json.dumps(value, default=_plain, allow_nan=False, indent=1)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"found a {type(value).__name__}")
