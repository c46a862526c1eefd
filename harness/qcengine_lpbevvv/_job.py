"""Turn an AtomicInput into the JSON that the worker reads, refusing what Psi4 would silently misread."""

import json
from typing import Any

import numpy as np
from qcelemental.models.v2 import AtomicInput, Molecule
from qcengine.config import TaskConfig
from qcengine.exceptions import InputError, ResourceError

from . import _extras, _keywords

_LEAST_MEMORY = 250 * 2**20  # Psi4's own minimum, in bytes.


def serialize_job(request: AtomicInput, config: TaskConfig) -> str:
    specification = request.specification
    method, basis = _method_and_basis(specification.model)
    driver = specification.driver.value
    options, arguments, molecule_fields = _keywords.split(specification.keywords, method, driver)
    _set_basis(options, basis)

    if request.molecule.molecular_multiplicity != 1:
        options.setdefault("reference", "uhf")  # Psi4 makes this UKS for a functional.
    if driver == "hessian":
        # Psi4 projects out rotations wherever the gradient is small. Away from a stationary point, what is
        # left is not the second derivative.
        options.setdefault("fd_project", False)

    job: dict[str, Any] = {
        "molecule": _molecule(request.molecule) | molecule_fields,
        "driver": driver,
        "method": method,
        "options": options,
        "function_kwargs": arguments,
        "wavefunction": specification.protocols.wavefunction != "none",
        "native_files": specification.protocols.native_files == "all",
        **_extras.instructions(specification.extras),
        **_resources(config),
    }
    for name, value in (options | arguments | job["molecule"]).items():
        try:
            _to_json(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name!r} must hold only text, finite numbers and lists: {error}") from None
    return _to_json(job)


def _method_and_basis(model: Any) -> tuple[str, str]:
    """Of a model whose method may be written as method/basis. The basis is empty if the model names none."""
    if unknown := sorted(model.model_extra or ()):
        raise InputError(f"Unknown fields {unknown} in the model. It takes a method and a basis.")
    if model.basis is not None and not isinstance(model.basis, str):
        raise InputError("model.basis must be a name. Give a basis of your own as a .gbs file in extra_infiles.")
    method, _, suffix = (part.strip() for part in model.method.lower().partition("/"))
    basis = (model.basis or "").strip()
    if basis and suffix and suffix != basis.lower():
        raise InputError(f"The method {model.method!r} names another basis than model.basis, {basis!r}.")
    return method, basis or suffix


def _set_basis(options: dict[str, Any], basis: str) -> None:
    if basis:
        for key in ("basis", "scf__basis"):
            if str(options.get(key, basis)).lower() != basis.lower():
                raise InputError(f"The keyword {key} is {options[key]!r}, but the model's basis is {basis!r}.")
        options["basis"] = basis


def _molecule(molecule: Molecule) -> dict[str, Any]:
    """The molecule in the layout that Psi4 reads, held in the caller's frame."""
    if not np.any(molecule.real):
        raise InputError("The molecule has only ghost atoms.")
    fields = {name: getattr(molecule, name) for name in ("symbols", "real", "atom_labels", "fragments", "fix_symmetry")}
    # Where one of these is not given, its default may contradict the others.
    fields |= molecule.model_dump(include={"atomic_numbers_", "masses_", "mass_numbers_"}, by_alias=True)
    for name in ("molecular_charge", "molecular_multiplicity", "fragment_charges", "fragment_multiplicities"):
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
