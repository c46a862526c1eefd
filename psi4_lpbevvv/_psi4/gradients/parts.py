"""The parts of an analytic gradient: ours, and Psi4's without its quadrature."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from psi4 import core

from ..._semilocal.part import SemilocalPart
from ..._support.arrays import Floats
from ..jobs import options
from ..scf import fock, report
from ..scf.assembly import Assembly
from ..scf.host_potential import HostPotential

_ADDED = "-D Gradient"
_SHARE_LEFT_BEHIND = 0.25  # Of our memory, once it is released: the grid, BLAS's buffers and gaps in the heap.


def own_parts(
    wavefunction: Any,
    assembly: Assembly,
    term_gradient: Callable[[Floats], Floats],
    exchange: Callable[[], SemilocalPart],
) -> list[Any]:
    """That of the nonlocal term, from the total density matrix, and that of our share of the semilocal part."""
    matrices, functional = fock.density_matrices(wavefunction), wavefunction.functional()
    parts: dict[str, Callable[[], Floats]] = {"Nonlocal": lambda: term_gradient(matrices.sum(axis=0))}
    if (semilocal := assembly.semilocal) and functional.needs_xc():
        parts["Semilocal"] = lambda: semilocal.gradient(functional, matrices)
    elif assembly.method.has_laikovs_hole:  # Psi4 holds its grid still.
        parts["Semilocal"] = lambda: exchange().gradient(matrices, lambda _on_points, _energies: np.zeros(3))
    found = []
    for name, compute in parts.items():
        with assembly.stopwatch.stage(stage := f"{name.lower()} gradient"):
            found.append(core.Matrix.from_array(compute(), f"{name} Gradient"))
        found[-1].symmetrize_gradient(wavefunction.molecule())
        report.print_gradient(name, assembly.stopwatch[stage], found[-1])
    return found


def added_to_psi4s(
    wavefunction: Any, own: list[Any], psi4_gradient: Callable[[], Any], assembly: Assembly, host: HostPotential | None
) -> Any:
    """Psi4's gradient budgets from all the memory that the wavefunction was made with, times a safety factor."""
    left = 1.0 - _SHARE_LEFT_BEHIND * min(assembly.bytes_needed / core.get_memory(), 1.0)
    with ExitStack() as stack:
        if host and assembly.semilocal:
            stack.enter_context(host.skipped(assembly.semilocal.rows))
        factor = left * core.get_option("SCF", "SCF_MEM_SAFETY_FACTOR")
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
