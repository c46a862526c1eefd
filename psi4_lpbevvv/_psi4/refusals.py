"""What would leave the nonlocal term out, and is therefore refused."""

from typing import Any, NoReturn

from psi4 import ValidationError, core
from psi4.driver.procrouting.response import scf_response

from . import options, versions
from .methods import Method


def refuse_response(name: str, what: str, way_out: str) -> NoReturn:
    raise ValidationError(
        f"psi4_lpbevvv: {what} needs the response of the nonlocal term, which {name} does not have. {way_out}"
    )


def refuse_excited_states(name: str) -> NoReturn:
    refuse_response(name, "TDDFT", "Use a functional without a nonlocal term, such as lrc-wpbe.")


def refuse_hessian(name: str) -> NoReturn:
    refuse_response(name, "An analytic Hessian", "Pass dertype=1 for finite differences of analytic gradients.")


def check_request(driver: str, method: Method, kwargs: dict[str, Any]) -> None:
    """Refuse what the arguments of one of Psi4's procedures ask for."""
    if driver == "hessian":
        refuse_hessian(method.name)
    elif driver == "gradient":
        _check_given_wavefunction(method, kwargs.get("ref_wfn"))
    elif driver == "properties":
        for wanted in map(str.upper, kwargs.get("properties", ())):
            if wanted in scf_response.property_dicts:
                refuse_response(method.name, f"CPHF for {wanted}", "Use finite fields (PERTURB_H) instead.")
        if method.is_double_hybrid():
            raise ValidationError(f"psi4_lpbevvv: Psi4 has no properties for double hybrids like {method.name}.")


def _check_given_wavefunction(method: Method, given: Any) -> None:
    hook = getattr(given, "_lpbevvv_hook", None)
    if given is not None and (hook is None or hook.name != method.name):
        raise ValidationError(
            f"psi4_lpbevvv: ref_wfn must be the wavefunction that energy('{method.name}') returned. "
            "Leave it out to have the SCF run again."
        )


def checked_settings(method: Method) -> options.Settings:
    """The settings of a job, once we know that it can be done right."""
    versions.require_working_psi4()
    name = method.name
    if core.get_option("SCF", "STABILITY_ANALYSIS") != "NONE":
        refuse_response(name, "Stability analysis", "Set STABILITY_ANALYSIS to none.")
    if sum(versions.option("SCF", "TDSCF_STATES", ())) > 0:
        refuse_excited_states(name)
    if versions.option("SCF", "ORBITAL_OPTIMIZER_PACKAGE", "INTERNAL") != "INTERNAL":
        raise ValidationError(
            f"psi4_lpbevvv: OpenOrbitalOptimizer builds its own Fock matrices, without the nonlocal term of {name}. "
            "Set ORBITAL_OPTIMIZER_PACKAGE to internal."
        )
    if engine := versions.gpu_engine():
        raise ValidationError(
            f"psi4_lpbevvv: with {engine} Psi4 keeps its grids on the GPU, where {name} cannot reach them. "
            f"Switch {engine} off."
        )
    if (reference := core.get_option("SCF", "REFERENCE")) in ("ROHF", "CUHF"):
        raise ValidationError(f"psi4_lpbevvv: {name} has no {reference} form. Set REFERENCE to rks or uks.")
    return options.read(method.kernel, *method.damping())
