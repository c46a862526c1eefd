"""The functions of Psi4 that the plugin wraps. For any job that is not ours, each just calls the original."""

import functools
from collections.abc import Callable
from typing import Any

from psi4 import ValidationError, core
from psi4.driver.procrouting import dft, proc

from . import methods, refusals
from .assembly import Assembly
from .hook import ScfHook, hook_of


def install() -> None:
    for owner, name, replacement in (
        (proc, "scf_wavefunction_factory", _wavefunction),
        (dft, "build_superfunctional", _superfunctional),
        (core, "scfgrad", _gradient),
        (core, "scfhess", _hessian),
    ):
        if hasattr(owner, name):  # If one is gone, our methods say so when they are run.
            setattr(owner, name, _wrapped(getattr(owner, name), replacement))


def _wrapped(original: Callable[..., Any], replacement: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return replacement(original, *args, **kwargs)

    return wrapper


def _wavefunction(original: Callable[..., Any], name: Any, ref_wfn: Any, *args: Any, **kwargs: Any) -> Any:
    method = methods.find(name)
    if method is None:
        return original(name, ref_wfn, *args, **kwargs)
    core.prepare_options_for_module("SCF")
    assembly = Assembly(method, refusals.checked_settings(method), ref_wfn.basisset())
    with method.semilocal() as functional:
        wavefunction = original(functional, ref_wfn, *args, **kwargs)
    _switch_off_vv10(wavefunction.functional())
    ScfHook(wavefunction, assembly)
    return wavefunction


def _switch_off_vv10(functional: Any) -> None:
    """The term must not count twice. With b above zero, DFT_VV10_POSTSCF would switch Psi4's on again."""
    functional.set_lock(False)
    functional.set_vv10_b(0.0)
    functional.set_do_vv10(False)
    functional.set_lock(True)


def _superfunctional(original: Callable[..., Any], name: Any, *args: Any, **kwargs: Any) -> Any:
    if isinstance(name, str) and methods.find(name):
        raise ValidationError(
            f"psi4_lpbevvv: a SuperFunctional cannot hold the nonlocal term of {name.lower()}, so this route would "
            "leave it out. Use energy(), gradient() or properties()."
        )
    return original(name, *args, **kwargs)


def _gradient(original: Callable[..., Any], wavefunction: Any) -> Any:
    hook = hook_of(wavefunction)
    if hook is None:
        return original(wavefunction)
    nonlocal_part = hook.gradient()
    total = original(wavefunction)
    total.add(nonlocal_part)
    core.print_out("\n  -Total Gradient, with the nonlocal term:\n")
    total.print_atom_vector()
    return total


def _hessian(original: Callable[..., Any], wavefunction: Any) -> Any:
    if hook := hook_of(wavefunction):
        refusals.refuse_hessian(hook.name)
    return original(wavefunction)
