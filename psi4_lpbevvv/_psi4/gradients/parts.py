"""The parts of an analytic gradient: ours, and Psi4's without its quadrature."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from psi4 import core

from ..jobs import options
from ..scf import report
from ..scf.fitted_jk import FittedJk
from ..scf.job import Assembly, Psi4Job
from ..system.matrices import density_matrices
from . import displaced_terms
from .pieces import all_but_two_electron

_ADDED = "-D Gradient"


def own_parts(wavefunction: Any, assembly: Assembly) -> list[Any]:
    matrices, stopwatch, found = density_matrices(wavefunction), assembly.job.stopwatch, []
    ways = {part.name: partial(part.gradient, matrices) for part in reversed(assembly.parts)}
    for name, compute in (ways | displaced_terms.gradients(wavefunction)).items():
        with stopwatch.stage(stage := f"{name.lower()} gradient"):
            gradient = compute()
        if gradient is None:
            del stopwatch[stage]
            continue
        found.append(core.Matrix.from_array(gradient, f"{name} Gradient"))
        found[-1].symmetrize_gradient(wavefunction.molecule())
        report.print_gradient(name, stopwatch[stage], found[-1])
    return found


def with_two_electron(wavefunction: Any, own: list[Any], jk: FittedJk, job: Psi4Job) -> Any:
    """The whole gradient, if its two-electron part is ours."""
    with job.stopwatch.stage(stage := "Coulomb and exchange gradient"):
        two_electron = jk.gradient()
    if two_electron is None:
        return None
    report.print_gradient("Coulomb and Exchange", job.stopwatch[stage], core.Matrix.from_array(two_electron))
    total = two_electron + all_but_two_electron(wavefunction, job) + sum(part.np for part in own)
    (total := core.Matrix.from_array(total, "Total Gradient")).symmetrize_gradient(wavefunction.molecule())
    total.print_atom_vector()
    return total


def added_to_psi4s(wavefunction: Any, own: list[Any], psi4_gradient: Callable[[], Any], assembly: Assembly) -> Any:
    """Psi4's gradient budgets from all the memory that the wavefunction was made with, times a safety factor."""
    with ExitStack() as stack:
        if assembly.job.host and assembly.job.layout:
            stack.enter_context(assembly.job.host.skipped(assembly.job.layout))
        factor = assembly.budget.left_for_gradient * core.get_option("SCF", "SCF_MEM_SAFETY_FACTOR")
        stack.enter_context(options.overridden("SCF_MEM_SAFETY_FACTOR", factor))
        stack.enter_context(_as_dispersion(wavefunction, own))
        return psi4_gradient()


@contextmanager
def _as_dispersion(wavefunction: Any, own: list[Any]) -> Iterator[None]:
    """Psi4 adds this variable to its gradient, so the total that it prints is the whole."""
    dispersion = wavefunction.variable(_ADDED) if wavefunction.has_variable(_ADDED) else None
    wavefunction.set_variable(_ADDED, core.Matrix.from_array(sum(part.np for part in (*own, dispersion) if part)))
    try:
        yield
    finally:
        wavefunction.del_variable(_ADDED)
        if dispersion:
            wavefunction.set_variable(_ADDED, dispersion)
