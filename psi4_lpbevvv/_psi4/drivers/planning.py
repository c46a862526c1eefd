"""Psi4's planning of jobs with several steps, which loses some of their arguments without a word."""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from psi4 import ValidationError, core
from psi4.driver import p4util

from ..scf.hook import hook_of
from ..settings import methods, refusals
from . import hessian_route

_ARGUMENTS = "function_kwargs"  # Among the keywords of a step.
_plans_a_dictionary = ContextVar("plans a dictionary", default=False)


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
    token = _plans_a_dictionary.set(True)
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
    ours = filter(None, map(methods.find, listed))
    reason = target == "hessian" and next(filter(None, map(hessian_route.obstacle_in_options, ours)), None)
    with p4util.OptionsStateCM(["PCM"]), p4util.OptionsStateCM(["RELATIVISTIC"]):
        core.set_global_option("PCM", False)
        if core.get_global_option("RELATIVISTIC") in ("X2C", "DKH"):
            core.set_global_option("RELATIVISTIC", "NO")
        found = original(target, names, *args, **kwargs)
    if not reason:
        return found
    hessian_route.announce_finite_differences(reason)
    return found[0], min(found[1], 1)


def single_steps(plan: Any) -> Iterator[Any]:
    """The steps within a plan. A plan of one step has none, and passes its arguments on directly."""
    tasks = getattr(plan, "task_list", ())
    for task in tasks.values() if isinstance(tasks, dict) else tasks:
        yield from single_steps(task) if hasattr(task, "task_list") else (task,)
