"""Psi4's drivers, and its planning of jobs with several steps, which loses some of their arguments without a word."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from contextvars import ContextVar
from typing import Any

from psi4 import ValidationError, core
from psi4.driver import p4util

from ..patching import replaced
from ..scf import warm_start
from ..scf.hook import hook_of
from ..system import surroundings
from ..system.symmetry_number import warn_of_lost_symmetry
from . import methods, refusals
from .cleanup import cleanup_after_failure
from .progress import Progress

_ARGUMENTS = "function_kwargs"  # Among the keywords of a step.
_plans_a_dictionary = ContextVar("plans a dictionary", default=False)


def whole_job(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """In the place of energy(), optimize(), database() and the like."""
    arguments = {key.lower(): value for key, value in kwargs.items()}
    if not may_be_ours([*args, *arguments.values()]):
        # A function that builds a functional may take one of ours, which is refused only once it has been called.
        with cleanup_after_failure() if callable(arguments.get("dft_functional")) else nullcontext():
            return original(*args, **kwargs)
    with surroundings.extern_as_argument(arguments) as arguments, cleanup_after_failure():
        if surroundings.are_present(arguments) and original.__name__ != "database":
            molecule = arguments.get("molecule") or core.get_active_molecule()
            geometry = surroundings.geometry_among_them(molecule)
            if original.__name__ != "optimize":  # That one moves the user's own.
                molecule = molecule.clone()
            surroundings.hold_in_frame(molecule, geometry)
            arguments["molecule"] = molecule
        if original.__name__ == "optimize":
            driver = sys.modules[original.__module__]
            with (
                Progress("optimisation step") as progress,
                replaced(driver, "gradient", progress.counting(driver.gradient)),
            ):
                return original(*args, **arguments)
        result = original(*args, **arguments)
    if original.__name__ == "frequency":
        warn_of_lost_symmetry(arguments.get("molecule") or core.get_active_molecule())
        return warm_start.with_orbitals(result, keeping_symmetry=False)
    return result


def may_be_ours(value: Any) -> bool:
    """Whether some argument names one of our methods, perhaps within a composite one or as a dictionary."""
    if isinstance(value, str):
        names = (name.removeprefix("td-") for name in re.split(r"[/+:\s]", value.lower()))
        is_sapt = "sapt" in value.lower() and methods.find(core.get_option("SAPT", "SAPT_DFT_FUNCTIONAL"))
        return bool(is_sapt or methods.INCOMPLETE in value or any(map(methods.find, names)))
    if isinstance(value, dict):
        return bool(methods.find(value)) or may_be_ours(list(value.values()))
    if isinstance(value, list | tuple):
        return any(map(may_be_ours, value))
    return False


def planned(original: Callable[..., Any], driver: str, name: str, molecule: Any, **kwargs: Any) -> Any:
    """In the place of Psi4's task planner."""
    if driver == "gradient" and hook_of(kwargs.get("ref_wfn")) and kwargs.get("bsse_type") is None:
        # Psi4's finite differences would ignore the wavefunction. A plan of one step leads to our own procedure.
        return original("energy", name, molecule, **{key: kwargs[key] for key in kwargs if key != "dertype"})
    method = methods.find(kwargs.get("dft_functional"))
    wants_excited_gradient = driver in ("gradient", "hessian") and name.lower().startswith("td-")
    if wants_excited_gradient and (excited := method or methods.find(name[len("td-") :].partition("/")[0])):
        refusals.refuse_excited_gradient(excited.name)
    if method is None:
        return original(driver, name, molecule, **kwargs)
    # Psi4 goes by the name, and would choose an analytic Hessian where it now takes differences of energies.
    token = _plans_a_dictionary.set(driver != "hessian" or kwargs.get("dertype") is not None)
    try:
        plan = original(driver, name, molecule, **kwargs)
    finally:
        _plans_a_dictionary.reset(token)
    for step in single_steps(plan):
        if step.method.lower() not in ("scf", "td-scf") and "dft_functional" not in step.keywords.get(_ARGUMENTS, ()):
            raise ValidationError(
                f"psi4_lpbevvv: Psi4 would drop dft_functional in the step {step.method} of {name!r}. Use it with the "
                "method scf alone, as in 'scf/cc-pv[tq]z', or give a method by its name."
            )
        step.keywords[_ARGUMENTS] = {**step.keywords.get(_ARGUMENTS, {}), "dft_functional": kwargs["dft_functional"]}
    return plan


def negotiated(original: Callable[..., Any], target: Any, names: Any, *args: Any, **kwargs: Any) -> Any:
    """Psi4 rules out an analytic gradient with PCM or relativity before it asks the method. Ours decide themselves."""
    listed = names if isinstance(names, list) else [names]
    if not all(methods.find(name) or (name == "scf" and _plans_a_dictionary.get()) for name in listed):
        return original(target, names, *args, **kwargs)
    with p4util.OptionsStateCM(["PCM"]), p4util.OptionsStateCM(["RELATIVISTIC"]):
        core.set_global_option("PCM", False)
        if core.get_global_option("RELATIVISTIC") in ("X2C", "DKH"):
            core.set_global_option("RELATIVISTIC", "NO")
        return original(target, names, *args, **kwargs)


def single_steps(plan: Any) -> Iterator[Any]:
    """Those within a plan. A plan of one step has none, and passes its arguments on directly."""
    tasks = getattr(plan, "task_list", ())
    for task in tasks.values() if isinstance(tasks, dict) else tasks:
        yield from single_steps(task) if hasattr(task, "task_list") else (task,)
