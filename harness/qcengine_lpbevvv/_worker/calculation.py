"""One job, from its JSON to the fields of an AtomicResult."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import psi4
from psi4 import core

from . import inputs, properties, response
from .wavefunction import describe_wavefunction


def calculate(job: dict[str, Any]) -> dict[str, Any]:
    driver, method, arguments = job["driver"], job["method"], job["function_kwargs"]
    psi4.print_header()
    core.set_num_threads(job["ncores"])
    psi4.set_memory(job["memory"])
    inputs.check_method(method, driver, arguments)
    inputs.set_options(job["options"])
    molecule = inputs.build_molecule(job["molecule"])
    inputs.check_occupation(molecule)
    core.set_active_molecule(molecule)
    if driver == "properties":
        arguments["properties"] = [name.lower() for name in arguments.get("properties", properties.DEFAULT)]

    value, wfn = getattr(psi4, driver)(method, molecule=molecule, return_wfn=True, **arguments)
    variables = properties.variables_of(wfn)
    derivatives = _derivatives(driver, value, wfn)
    if not isinstance(wfn, core.HF):
        # Finite differences, and a double hybrid, can end on a wavefunction without the SCF's orbitals.
        if not isinstance(wfn.reference_wavefunction(), core.HF):
            arguments.pop("dertype", None)
            core.clean()  # The displaced geometries had another symmetry.
            _, wfn = psi4.energy(method, molecule=molecule, return_wfn=True, **arguments)
            variables = properties.variables_of(wfn) | variables
        wfn = wfn if isinstance(wfn, core.HF) else wfn.reference_wavefunction()

    standard = properties.standard(variables, derivatives, wfn, method)
    if not all(np.isfinite(number).all() for number in standard.values()):
        raise FloatingPointError(f"Psi4 returned a result that is not finite: {standard}")
    return {
        "return_result": (
            properties.requested(arguments["properties"], variables, method)
            if driver == "properties"
            else standard[f"return_{driver}"]
        ),
        "properties": standard,
        "extras": {"qcvars": variables, **response.extras(variables, wfn)},
        "wavefunction": describe_wavefunction(wfn) if job["wavefunction"] else None,
        "native_files": _text_files(Path.cwd()) if job["native_files"] else {},
        "provenance": {"psi4_version": psi4.__version__},
    }


def _derivatives(driver: str, value: Any, wfn: Any) -> dict[str, Any]:
    if driver == "gradient":
        return {"gradient": value.np.tolist()}
    if driver == "hessian":
        return {"gradient": wfn.gradient().np.tolist(), "hessian": value.np.tolist()}
    return {}


def _text_files(folder: Path) -> dict[str, str]:
    """What the keywords made Psi4 write, such as a Molden file."""
    texts = {}
    for path in sorted(folder.iterdir()):
        if path.name == "output.dat" or path.suffix == ".clean":
            continue
        with contextlib.suppress(UnicodeDecodeError, IsADirectoryError):
            texts[path.name] = path.read_text(encoding="utf-8")
    return texts
