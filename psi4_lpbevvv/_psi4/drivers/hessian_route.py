"""The way to a Hessian: analytic, from the SCF of the gradient that Psi4 takes first, or by finite differences."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import psi4
from psi4 import core

from ..derivatives import hessian as analytic
from ..scf import guess
from ..scf.hook import hook_of
from ..settings import gradients, hessians
from ..settings.methods import Method

_differentiated: ContextVar[list[Any] | None] = ContextVar("the wavefunction of the last gradient", default=None)
_user_sets_projection = ContextVar("whether the user has set FD_PROJECT", default=True)


def announce_finite_differences(reason: str) -> None:
    core.print_out(f"\n  psi4_lpbevvv: {reason}. The Hessian will take finite differences.\n")


def obstacle_in_options(method: Method) -> str | None:
    return gradients.obstacle_in_options(method) or hessians.obstacle_in_values()


@contextmanager
def with_one_scf() -> Iterator[None]:
    """Around Psi4's hessian(), which drops the wavefunction of its gradient."""
    with ExitStack() as stack:
        stack.callback(_differentiated.reset, _differentiated.set([]))
        is_set = core.has_option_changed("FINDIF", "FD_PROJECT")
        stack.callback(_user_sets_projection.reset, _user_sets_projection.set(is_set))
        yield


def note_gradient(wavefunction: Any) -> None:
    if (noted := _differentiated.get()) is not None:
        noted[:] = [wavefunction]


def hessian(
    method: Method, scf: Callable[..., Any], procedure: Callable[..., Any], name: str, kwargs: dict[str, Any]
) -> Any:
    """`scf(name, kwargs)` runs the SCF, and `procedure` is Psi4's for an analytic Hessian."""
    noted, wavefunction = _differentiated.get(), kwargs.pop("ref_wfn", None)
    wavefunction = noted.pop() if noted else wavefunction
    of_gradient = gradients.obstacle_in_options(method) or gradients.obstacle_in_arguments(kwargs)
    reason = of_gradient or hessians.obstacle_in_values()
    if (irrep := kwargs.get("findif_irrep", -1)) != -1:
        reason, kwargs["irrep"] = reason or "one irrep is asked for", irrep + 1
    if not reason:
        if (given := hook_of(wavefunction)) is None or given.origin.molecule_has_moved():
            with guess.without_repeating_recipe(kwargs["molecule"]):
                wavefunction = scf(name, kwargs)
        hook = hook_of(wavefunction)
        assert hook is not None
        if not (reason := analytic.obstacle(hook)):
            return procedure(name, ref_wfn=wavefunction, **kwargs)
        of_gradient = gradients.obstacle_in_wavefunction(wavefunction)
    announce_finite_differences(reason)
    wavefunction = hook = given = None  # Their memory goes to the displacements.
    if not _user_sets_projection.get():  # Psi4 has set it for an analytic Hessian, and its differences choose anew.
        core.revoke_local_option_changed("FINDIF", "FD_PROJECT")
    return psi4.hessian(name, **{**kwargs, "dertype": 0 if of_gradient else 1, "return_wfn": True})[1]
