"""One job, from its JSON to the fields of an AtomicResult."""

import contextlib
from typing import Any

import numpy as np
import psi4
from psi4 import core

from .._files import JobFiles
from . import inputs, properties, response, stability, symmetry
from .plugin import ghosts
from .wavefunction import describe_wavefunction


def calculate(job: dict[str, Any], files: JobFiles, user_files: dict[str, str | None]) -> dict[str, Any]:
    """Run the job, and note in `user_files` the digest of each file that Psi4 looks for on its behalf."""
    psi4.print_header()
    core.set_num_threads(job["ncores"])
    psi4.set_memory(job["memory"])
    inputs.note_basis_files(user_files)
    inputs.check_method(job["method"], job["driver"], job["function_kwargs"], job["options"])
    inputs.set_options(job["options"])
    inputs.note_potential_file(user_files)
    stability.prepare()
    molecule = symmetry.fitting_molecule(job["molecule"], job["function_kwargs"])
    with ghosts.without_ecps():  # For Psi4's own methods too.
        inputs.check_occupation(molecule)
        core.set_active_molecule(molecule)
        return _result(job, molecule, files)


def _result(job: dict[str, Any], molecule: Any, files: JobFiles) -> dict[str, Any]:
    driver, method, arguments = job["driver"], job["method"], job["function_kwargs"]
    if driver == "properties":
        arguments["properties"] = properties.checked_names(arguments.get("properties"))

    value, wfn = getattr(psi4, driver)(method, molecule=molecule, return_wfn=True, **arguments)
    variables, own = properties.variables_of(wfn), set(wfn.variables())
    derivatives = _derivatives(driver, value, wfn)
    if not isinstance(wfn, core.HF):
        # Finite differences, and a double hybrid, can end on a wavefunction without the SCF's orbitals.
        if not isinstance(wfn.reference_wavefunction(), core.HF):
            arguments.pop("dertype", None)
            core.clean()  # The displaced geometries had another symmetry.
            _, wfn = psi4.energy(method, molecule=molecule, return_wfn=True, **arguments)
            variables = properties.variables_of(wfn) | variables
        wfn = wfn if isinstance(wfn, core.HF) else wfn.reference_wavefunction()

    extras = response.extras(variables, wfn)
    if (eigenvalues := stability.eigenvalues(wfn, files.output)) is not None:
        extras["stability_eigenvalues"] = sorted(eigenvalues)
        variables[stability.VARIABLE] = eigenvalues
    kept = {name: value for name, value in variables.items() if name in own or not job["wfn_qcvars_only"]}

    standard = properties.standard(variables, derivatives, wfn, method)
    if not all(np.isfinite(number).all() for number in standard.values()):
        raise FloatingPointError(f"Psi4 returned a result that is not finite: {standard}")
    return {
        "return_result": (
            properties.requested(arguments["properties"], variables, wfn, method)
            if driver == "properties"
            else standard[f"return_{driver}"]
        ),
        "properties": standard,
        "extras": {"qcvars": kept, **extras},
        "wavefunction": describe_wavefunction(wfn) if job["wavefunction"] else None,
        "native_files": _text_files(files, job["extra_infiles"]) if job["native_files"] else {},
    }


def _derivatives(driver: str, value: Any, wfn: Any) -> dict[str, Any]:
    if driver == "gradient":
        return {"gradient": value.np.tolist()}
    if driver == "hessian":
        return {"gradient": wfn.gradient().np.tolist(), "hessian": value.np.tolist()}
    return {}


def _text_files(files: JobFiles, given: dict[str, str]) -> dict[str, str]:
    """What the keywords made Psi4 write, such as a Molden file."""
    texts = {}
    for path in sorted(files.work.iterdir()):
        if path == files.output or path.name in given or path.suffix == ".clean":
            continue
        with contextlib.suppress(UnicodeDecodeError, IsADirectoryError):
            texts[path.name] = path.read_text(encoding="utf-8")
    return texts
