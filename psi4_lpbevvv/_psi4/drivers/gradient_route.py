"""The way to a gradient: analytic, by finite differences, or from the job that made a given wavefunction."""

from collections.abc import Callable
from itertools import product
from typing import Any

import psi4
from psi4 import ValidationError, core

from ..scf import guess
from ..scf.hook import hook_of
from ..settings import gradients
from ..settings.methods import Method
from ..system import continuum, seams
from . import hessian_route

_SAME_ENERGY = 1e-5  # In hartree. An SCF with default thresholds is closer than this to a tight one.


def announce_finite_differences(reason: str) -> None:
    core.print_out(f"\n  psi4_lpbevvv: {reason}. A gradient will take finite differences of energies.\n")


def gradient(
    method: Method, scf: Callable[..., Any], procedure: Callable[..., Any], name: str, kwargs: dict[str, Any]
) -> Any:
    """Psi4's probe sees only the name and the options, so the rest of the choice of derivative is made here.

    `scf(name, kwargs)` runs the SCF, and `procedure` is Psi4's for an analytic gradient.
    """
    wavefunction, kwargs = kwargs.get("ref_wfn"), {key: kwargs[key] for key in kwargs if key != "ref_wfn"}
    if given := hook_of(wavefunction):
        kwargs = {key: kwargs[key] for key in kwargs if key != "external_potentials"} | given.origin.arguments()
    reason = gradients.obstacle_in_options(method) or gradients.obstacle_in_arguments(kwargs)
    if not reason:
        if not given:
            with guess.without_repeating_recipe(kwargs["molecule"]):
                wavefunction = scf(name, kwargs)
        reason = gradients.obstacle_in_wavefunction(wavefunction)
    if reason:
        announce_finite_differences(reason)
        kwargs["dertype"] = 0
    if given and (kwargs.get("dertype") in (0, "energy") or given.origin.molecule_has_moved()):
        return _computed_again(wavefunction, name, kwargs)
    if reason:
        wavefunction = None  # Its memory goes to the displacements.
        return psi4.gradient(name, **{**kwargs, "return_wfn": True})[1]
    wavefunction = procedure(name, ref_wfn=wavefunction, **kwargs)
    if not getattr(hook_of(wavefunction), "is_differentiated", False):
        raise seams.unsupported("its gradient did not call the plugin")
    if continuum.is_on() and not given and not core.get_option("SCF", "PERTURB_H"):
        # Psi4 has run in C1, and the cavity's noise would pull an optimisation out of the molecule's point group.
        (total := wavefunction.gradient()).symmetrize_gradient(kwargs["molecule"])
        for store, variable in product((core, wavefunction), ("SCF TOTAL GRADIENT", "DFT TOTAL GRADIENT")):
            store.set_variable(variable, total)
    hessian_route.note_gradient(wavefunction)
    return wavefunction


def _computed_again(given: Any, name: str, kwargs: dict[str, Any]) -> Any:
    """The gradient of a wavefunction that cannot be differentiated as it is, from the job that made it."""
    again = psi4.gradient(name, **{**kwargs, "return_wfn": True})[1]
    if abs((energy := core.variable("CURRENT ENERGY")) - given.energy()) > _SAME_ENERGY:
        raise ValidationError(
            f"psi4_lpbevvv: the gradient of ref_wfn takes new SCFs, and they give {energy:.6f} Eh "
            f"in the place of its {given.energy():.6f}. Call gradient() without ref_wfn, with the settings, the "
            "guess and the arguments that led to it."
        )
    return again
