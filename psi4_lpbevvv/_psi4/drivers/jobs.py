"""What surrounds each of Psi4's drivers, such as energy() and optimize(), for the length of a job of ours."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from psi4 import core

from ..._support.progress import counted_steps
from ..scf import warm_start
from ..settings import methods, refusals, solvent
from ..system import continuum, seams, surroundings
from . import hessian_route, optimiser, thermochemistry
from .cleanup import cleanup_after_failure

_is_within_ours = ContextVar("within a job of ours", default=False)


def whole_job(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """In the place of energy(), optimize(), database() and the like."""
    driver, arguments = original.__name__, {key.lower(): value for key, value in kwargs.items()}
    if not may_be_ours([*args, *arguments.values()]):
        if not _is_within_ours.get():  # A step of an extrapolation may be Hartree-Fock.
            solvent.refuse_for_method_of_psi4(args[0] if args else arguments.get("name"))
        # A function that builds a functional may take one of ours, which is refused only once it has been called.
        with cleanup_after_failure() if callable(arguments.get("dft_functional")) else nullcontext():
            return original(*args, **kwargs)
    with ExitStack() as stack:
        stack.callback(_is_within_ours.reset, _is_within_ours.set(True))
        arguments = stack.enter_context(surroundings.extern_as_argument(arguments))
        stack.enter_context(cleanup_after_failure())
        molecule = arguments.get("molecule") or core.get_active_molecule()
        if molecule is not None and driver != "database":
            refusals.check_size(molecule)
            stack.enter_context(continuum.in_units(continuum.units_of(molecule)))
            if surroundings.are_present(arguments):
                arguments["molecule"] = _held_among_surroundings(molecule, moves_users_own=driver == "optimize")
        if driver == "optimize":
            stack.enter_context(counting_calls(sys.modules[original.__module__], "gradient", "optimisation step"))
            stack.enter_context(optimiser.with_users_hessian())
        if driver == "hessian":
            stack.enter_context(hessian_route.with_one_scf())
        result = original(*args, **arguments)
    if driver == "hessian" and isinstance(result, tuple):
        thermochemistry.mark_as_ours(result[1])
    if driver == "frequency":
        return warm_start.with_orbitals(result, keeping_symmetry=False)
    return result


def _held_among_surroundings(molecule: Any, moves_users_own: bool) -> Any:
    geometry = surroundings.geometry_among_them(molecule)
    held = molecule if moves_users_own else molecule.clone()
    surroundings.hold_in_frame(held, geometry)
    return held


@contextmanager
def counting_calls(owner: Any, name: str, step: str, total: int | None = None) -> Iterator[None]:
    """Show on a terminal how often one of Psi4's functions has been called. A pipe or a file gets nothing."""
    with counted_steps(step, total) as advance:

        def counted(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            result = original(*args, **kwargs)
            advance()
            return result

        with seams.wrapped(owner, name, counted):
            yield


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
