"""The analytic gradient of a converged wavefunction.

The energy is stationary in the orbitals, so each share is differentiated at fixed density matrices. The orbital
energies include our parts, so the Pulay force −tr W S' does too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from psi4 import ValidationError, core

from ..._support.arrays import Floats
from ..scf import report
from ..scf.hook import ScfHook
from ..settings import gradients
from ..system.matrices import for_each_spin
from ..system.one_electron import one_electron_gradient
from . import displaced_terms


def analytic_gradient(hook: ScfHook) -> Any:
    """As Psi4's matrix, (atom, 3)."""
    wavefunction, origin = hook.wavefunction, hook.origin
    origin.require_same_molecule()
    with origin.options_in_force():
        if reason := origin.gradient_obstacle or gradients.obstacle_in_wavefunction(wavefunction):
            raise ValidationError(f"psi4_lpbevvv: {reason}. Call gradient(), which takes finite differences.")
        electrons, total = hook.electrons(), one_electron_gradient(wavefunction)
        for part in reversed(hook.parts):
            total += _share(hook, part.name, partial(part.gradient, part.argument(electrons)))
        for name, differences in displaced_terms.gradients(wavefunction).items():
            total += _share(hook, name, differences)
        total += _share(hook, "Psi4's Semilocal", partial(_of_psi4s_quadrature, hook))
        hook.release_parts()  # The source budgets from all the memory.
        source = hook.switch.for_gradient(electrons)
        total += _share(hook, source.name, partial(source.gradient, source.argument(electrons)))
        hook.switch.release()
    gradient = core.Matrix.from_array(total, "Total Gradient")
    gradient.symmetrize_gradient(wavefunction.molecule())
    gradient.print_atom_vector()
    hook.is_differentiated = True
    return gradient


def _share(hook: ScfHook, name: str, compute: Callable[[], Floats | None]) -> Floats:
    """Compute, time and print one share of the gradient. It is zero if the job has no such share."""
    molecule, stopwatch = hook.wavefunction.molecule(), hook.job.stopwatch
    with stopwatch.stage(stage := f"{name.lower()} gradient"):
        found = compute()
    if found is None:
        del stopwatch[stage]
        return np.zeros((molecule.natom(), 3))
    share = core.Matrix.from_array(found, f"{name} Gradient")
    share.symmetrize_gradient(molecule)
    report.print_gradient(name, stopwatch[stage], share)
    return np.array(share)


def _of_psi4s_quadrature(hook: ScfHook) -> Floats | None:
    host = hook.job.host
    if host is None or hook.job.layout:
        return None
    host.as_it_is.set_D(for_each_spin(hook.wavefunction, "D"))
    return np.array(host.as_it_is.compute_gradient())
