"""The analytic Hessian and dipole derivatives of a converged wavefunction."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from psi4 import ConvergenceError, ValidationError, core

from ..._scf import nuclear_hessian
from ..._scf.orbitals import Orbitals
from ..._scf.shares import Advance, AnalyticShare, Share
from ..._support.arrays import Floats
from ..._support.memory import MIB
from ..._support.progress import progress
from ..._support.stopwatch import Stopwatch
from ..scf import report
from ..scf.hook import ScfHook
from ..settings import gradients, hessians
from ..system import grids, one_electron
from ..system.rotations import orbitals_of

_OF_ALL, _OF_KERNELS = 0.85, 0.03  # Shares of the memory.


def obstacle(hook: ScfHook) -> str | None:
    """Why this wavefunction has no analytic Hessian, if it has none."""
    wavefunction, job = hook.wavefunction, hook.job
    with hook.origin.options_in_force():
        reason = hook.origin.gradient_obstacle or gradients.obstacle_in_wavefunction(wavefunction)
        if reason := reason or hessians.obstacle_in_values():
            return reason
    if wavefunction.nmo() < wavefunction.nso():
        return "nearly dependent basis functions have been removed"
    if job.functionals and not job.layout:
        return f"Psi4 integrates the semilocal part, as {job.reason_for_host}"
    orbitals = orbitals_of(wavefunction)
    needed = _beside_source(hook, orbitals) + hook.switch.source.bytes_for_hessian(orbitals.occupied.swapaxes(0, 1))
    if needed == np.inf:
        return "the analytic Hessian needs the plugin's own Coulomb and exchange, and grids that follow the nuclei"
    if needed > _OF_ALL * core.get_memory():
        least = (needed - _OF_KERNELS * core.get_memory()) / (_OF_ALL - _OF_KERNELS)
        return f"the analytic Hessian needs a memory of about {least / MIB + 1:.0f} MiB"
    return None


def analytic_hessian(hook: ScfHook) -> Any:
    """As Psi4's matrix. The wavefunction gets the dipole derivatives as variables."""
    wavefunction, stopwatch = hook.wavefunction, Stopwatch()
    hook.origin.require_same_molecule()
    if reason := obstacle(hook):
        raise ValidationError(f"psi4_lpbevvv: {reason}. Call hessian(), which takes finite differences.")
    core.print_out("\n  ==> Analytic Hessian (psi4_lpbevvv) <==\n\n")
    stage, orbitals, memory = partial(_stage, stopwatch), orbitals_of(wavefunction), core.get_memory()
    occupied, source = np.ascontiguousarray(orbitals.occupied.swapaxes(0, 1)), hook.switch.source
    hook.release_parts()
    shares: dict[str, Share | None] = {}
    try:
        with hook.origin.options_in_force():
            with stage("One-Electron") as advance:
                slopes, overlap_slopes, explicit = one_electron.second_order(wavefunction, occupied, advance)
                shares["One-Electron"] = AnalyticShare(slopes, explicit)
            with stage(source.name):
                shares[source.name] = source.share(occupied, _OF_ALL * memory - _beside_source(hook, orbitals))
            for part in hook.parts:
                with stage(part.name):
                    shares[part.name] = part.share(occupied, _OF_KERNELS * memory)
                if shares[part.name] is None:
                    del stopwatch[part.name]
            present = {name: share for name, share in shares.items() if share}
            found = nuclear_hessian.nuclear_hessian(orbitals, overlap_slopes, present, stage, core.print_out)
    except nuclear_hessian.NotConvergedError:
        cause = "the coupled-perturbed equations of the Hessian (test the SCF's stability, or pass dertype=1)"
        raise ConvergenceError(cause, nuclear_hessian.MOST_ITERATIONS) from None
    finally:
        hook.release_parts()
    report.print_times("Hessian", stopwatch)
    for name in ("CURRENT", "SCF"):
        wavefunction.set_variable(f"{name} DIPOLE GRADIENT", core.Matrix.from_array(-found[:, -3:]))
    of_nuclei = found[:, :-3] if wavefunction.external_pot() else _without_translations(found[:, :-3])
    hessian = core.Matrix.from_array(_symmetrised(of_nuclei, wavefunction.molecule()), "Total Hessian")
    if wavefunction.has_variable("-D Hessian"):
        hessian.add(wavefunction.variable("-D Hessian"))
    return hessian


def _without_translations(hessian: Floats) -> Floats:
    """A free molecule's rows sum to zero. What they lack of that shows the noise."""
    atoms = len(hessian) // 3
    blocks = hessian.reshape(atoms, 3, atoms, 3)
    core.print_out(
        f"\n    Largest sum of a row, before translations are removed = {np.abs(blocks.sum(axis=2)).max():.1e}\n"
    )
    projector = np.kron(np.eye(atoms) - 1.0 / atoms, np.eye(3))
    return projector @ hessian @ projector


def _symmetrised(hessian: Floats, molecule: Any) -> Floats:
    """The mean over the point group. A grid may lack some of the molecule's symmetry."""
    operations = zip(grids.symmetry_operations(molecule), grids.images_of_atoms(molecule), strict=True)
    matrices = [np.kron(np.eye(len(images))[images], np.diag(signs)) for signs, images in operations]
    return np.mean([matrix @ hessian @ matrix.T for matrix in matrices], axis=0)  # type: ignore[no-any-return]


def _beside_source(hook: ScfHook, orbitals: Orbitals) -> float:
    """The bytes of the parts and of the equations."""
    occupied, directions = orbitals.occupied.swapaxes(0, 1), hook.job.basis.centres.size + 3
    of_parts = sum(part.bytes_for_hessian(occupied) for part in hook.parts) + _OF_KERNELS * core.get_memory()
    return float(of_parts + nuclear_hessian.bytes_needed(directions, occupied, len(orbitals.gaps)))


@contextmanager
def _stage(stopwatch: Stopwatch, name: str) -> Iterator[Advance]:
    with stopwatch.stage(name), progress(f"Hessian, {name.lower()}") as advance:
        yield advance
