"""What would leave the nonlocal term out, and is therefore refused."""

from collections.abc import Iterable
from typing import NoReturn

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


def check_properties(name: str, properties: Iterable[str]) -> None:
    for wanted in properties:
        if wanted.upper() in scf_response.property_dicts:
            refuse_response(name, f"CPHF for {wanted.upper()}", "Use finite fields (PERTURB_H) instead.")


def checked_settings(method: Method) -> options.Settings:
    """The settings of a job, once we know that it can be done right."""
    versions.require_working_psi4()
    name = method.name
    if core.get_option("SCF", "SOSCF"):
        refuse_response(name, "SOSCF", "Set SOSCF to false.")
    if core.get_option("SCF", "STABILITY_ANALYSIS") != "NONE":
        refuse_response(name, "Stability analysis", "Set STABILITY_ANALYSIS to none.")
    if sum(versions.option("SCF", "TDSCF_STATES", ())) > 0:
        refuse_excited_states(name)
    if versions.option("SCF", "ORBITAL_OPTIMIZER_PACKAGE", "INTERNAL") != "INTERNAL":
        raise ValidationError(
            f"psi4_lpbevvv: OpenOrbitalOptimizer builds its own Fock matrices, without the nonlocal term of {name}. "
            "Set ORBITAL_OPTIMIZER_PACKAGE to internal."
        )
    if (reference := core.get_option("SCF", "REFERENCE")) in ("ROHF", "CUHF"):
        raise ValidationError(f"psi4_lpbevvv: {name} has no {reference} form. Set REFERENCE to rks or uks.")
    return options.read(method.kernel, *method.damping())


def why_no_analytic_gradient(method: Method) -> str | None:
    if core.get_option("SCF", "DFT_VV10_POSTSCF"):
        return "a post-SCF nonlocal term (DFT_VV10_POSTSCF) has no analytic gradient"
    if method.is_double_hybrid():
        return "Psi4 has no analytic gradient for double hybrids"
    if core.get_global_option("SCF_TYPE") == "CD":
        return "Psi4 has no analytic gradient for SCF_TYPE CD"
    return None
