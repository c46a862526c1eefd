"""The plugin's entries in Psi4's tables of methods."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from psi4 import ManagedMethodError, ValidationError, core
from psi4.driver import driver_cbs
from psi4.driver.procrouting import dft, proc, procedures

from ..scf.hook import ScfHook, hook_of
from ..settings import gradients, methods, refusals
from ..system import seams
from . import charges, gradient_route, hessian_route

Procedure = Callable[..., Any]


class _EqualProcedure:
    """Our procedure in the place of one of Psi4's, and equal to it.

    Psi4 picks a method's default thresholds by comparing its procedure with its own for SCF.
    """

    def __init__(self, original: Procedure, run: Procedure) -> None:
        functools.update_wrapper(self, original)
        self._original, self._run = original, run

    def __call__(self, name: str, **kwargs: Any) -> Any:
        return self._run(name, **kwargs)

    def __eq__(self, other: object) -> bool:
        return other is self or other == self._original

    def __hash__(self) -> int:
        return hash(self._original)


def register() -> None:
    """Add our methods, leaving alone any name that Psi4 has, and guard the routes that take a functional."""
    for method in methods.candidates():
        if method.name in procedures["energy"]:
            continue
        methods.METHODS[method.name] = method
        dft.functionals[method.name] = method.definition
        procedures["energy"][method.name] = _EqualProcedure(proc.run_scf, _run_energy)
        procedures["gradient"][method.name] = select_gradient
        procedures["hessian"][method.name] = select_hessian
        procedures["properties"][method.name] = _run_properties
        procedures["energy"].setdefault("td-" + method.name, _EqualProcedure(proc.run_scf, _run_excited_states))
        procedures["gradient"].setdefault("td-" + method.name, _no_excited_gradient)
        driver_cbs.VARH[method.name] = {method.name: _energy_variable(method)}  # For basis-set extrapolation.
    for driver, table in procedures.items():
        if "scf" in table:
            table["scf"] = _with_user_functionals(driver, table["scf"])
    for name, procedure in procedures["energy"].items():
        if "sapt" in name and "dft" in name:
            procedures["energy"][name] = _without_our_functionals(procedure)


def _energy_variable(method: methods.Method) -> str:
    return f"{method.name.upper()} TOTAL ENERGY"


def _run_energy(name: str, **kwargs: Any) -> Any:
    return _run("energy", methods.METHODS[name], proc.run_scf, name, kwargs)


def _run_properties(name: str, **kwargs: Any) -> Any:
    return _run("properties", methods.METHODS[name], proc.run_scf_property, name, kwargs)


def select_gradient(name: str, **kwargs: Any) -> Any:
    """Psi4 probes a procedure whose name starts with "select_", and takes finite differences if it declines."""
    method = methods.METHODS[name]
    if not kwargs.pop("probe", False):
        return _run("gradient", method, proc.run_scf_gradient, name, kwargs)
    if reason := gradients.obstacle_in_options(method):
        gradient_route.announce_finite_differences(reason)
        raise ManagedMethodError(["select_gradient", name, "SCF_TYPE", reason, core.get_option("SCF", "REFERENCE"), ""])
    return None


def select_hessian(name: str, **kwargs: Any) -> Any:
    method = methods.METHODS[name]
    if not kwargs.pop("probe", False):
        return _run("hessian", method, proc.run_scf_hessian, name, kwargs)
    if reason := hessian_route.obstacle_in_options(method):  # Psi4 asks whatever the driver.
        raise ManagedMethodError(["select_hessian", name, "SCF_TYPE", reason, core.get_option("SCF", "REFERENCE"), ""])
    return None


def _no_excited_gradient(name: str, **_kwargs: Any) -> Any:
    """Without an entry, Psi4 would take finite differences of the ground state's energy."""
    refusals.refuse_excited_gradient(name.removeprefix("td-"))


def _run_excited_states(name: str, **kwargs: Any) -> Any:
    """Psi4's own procedure strips the letters of "td-" from both ends of the name, and so the t of "-fast"."""
    method = methods.METHODS[name.removeprefix("td-")]

    def excite(name: str, **kwargs: Any) -> Any:
        ground_state = kwargs["ref_wfn"] if kwargs.get("ref_wfn") is not None else proc.run_scf(name, **kwargs)
        return proc.run_tdscf_excitations(ground_state)

    return _run("excited states", method, excite, method.name, kwargs)


def _with_user_functionals(driver: str, procedure: Procedure) -> Procedure:
    def run(name: str, **kwargs: Any) -> Any:
        method = methods.find(kwargs.get("dft_functional"))
        return _run(driver, method, procedure, name, kwargs) if method else procedure(name, **kwargs)

    return _EqualProcedure(procedure, run)


def _without_our_functionals(procedure: Procedure) -> Procedure:
    def run(name: str, **kwargs: Any) -> Any:
        if method := methods.find(core.get_option("SAPT", "SAPT_DFT_FUNCTIONAL")):
            refusals.refuse_sapt(method.name)
        return procedure(name, **kwargs)

    return _EqualProcedure(procedure, run)


def _run(driver: str, method: methods.Method, procedure: Procedure, name: str, kwargs: dict[str, Any]) -> Any:
    """Refuse what cannot be done, run Psi4's own procedure, and make sure that the term is in its result."""
    given = hook_of(kwargs.get("ref_wfn")) if driver in ("gradient", "hessian") else None
    with given.origin.options_in_force() if given else nullcontext():
        refusals.checked_settings(method)
        refusals.check_request(driver, method, kwargs)
        if driver in ("gradient", "hessian", "excited states"):
            _check_given_wavefunction(method, kwargs.get("ref_wfn"))
        try:
            if route := {"gradient": gradient_route.gradient, "hessian": hessian_route.hessian}.get(driver):
                return route(method, functools.partial(_with_term, method, proc.run_scf), procedure, name, kwargs)
            with charges.with_our_mbis():
                return _with_term(method, procedure, name, kwargs)
        finally:
            ScfHook.release_latest()


def _check_given_wavefunction(method: methods.Method, given: Any) -> None:
    if given is not None and getattr(hook_of(given), "name", None) != method.name:
        raise ValidationError(
            f"psi4_lpbevvv: ref_wfn must be the wavefunction that energy('{method.name}') returned. "
            "Leave it out to have the SCF run again."
        )


def _with_term(method: methods.Method, procedure: Procedure, name: str, kwargs: dict[str, Any]) -> Any:
    wavefunction = procedure(name, **kwargs)
    if not wavefunction.has_variable("LPBEVVV E6 ENERGY" if method.has_term else "SCF S^2"):
        raise seams.unsupported("its SCF did not call the plugin")
    if kwargs.get("ref_wfn") is None:
        for store in (core, wavefunction):
            store.set_variable(_energy_variable(method), core.variable("CURRENT ENERGY"))
    return wavefunction
