"""STABILITY_ANALYSIS of a UKS wavefunction: the lowest eigenvalues of the orbital Hessian, and following them down.

Psi4 follows only for Hartree-Fock. This reads its options and sets its variable.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from psi4 import ConvergenceError, ValidationError, core

from ..._scf import subspace
from ..._scf.problems import LowestEigenvalues
from ..._support.arrays import Floats
from ..settings import response as refusals
from ..system import overrides
from ..system.rotations import Rotations

_OPTION = "STABILITY_ANALYSIS"
_MATRIX_NAME = "Stability Eigenvalues (psi4_lpbevvv)"
_SAME_EIGENVALUE = 1e-4  # As in Psi4: the SCF has fallen back to where it was.
_following = ContextVar("following", default=False)


@contextmanager
def following_allowed() -> Iterator[None]:
    """Show CHECK in the place of FOLLOW, which Psi4 would refuse at the start of the SCF."""
    if core.get_option("SCF", _OPTION) != "FOLLOW":
        yield
        return
    token = _following.set(True)
    try:
        with overrides.overridden({_OPTION: "CHECK"}):
            yield
    finally:
        _following.reset(token)


@contextmanager
def analysed(wavefunction: Any) -> Iterator[None]:
    """Do what the option asks of a converged SCF, and then hide it from Psi4."""
    request = core.get_option("SCF", _OPTION)
    if request == "NONE":
        yield
        return
    _analyse(wavefunction, follow=request == "FOLLOW" or _following.get())
    with overrides.overridden({_OPTION: "NONE"}):
        yield


def _analyse(wavefunction: Any, follow: bool) -> None:
    attempts, step, previous = core.get_option("SCF", "MAX_ATTEMPTS"), 0.0, np.inf
    while (instability := _instability(wavefunction)) and follow:
        if attempts < 1:
            core.print_out("    There is still a negative eigenvalue. Raise MAX_ATTEMPTS or FOLLOW_STEP_SCALE.\n")
            return
        eigenvalue, rotation = instability
        if abs(eigenvalue - previous) < _SAME_EIGENVALUE:
            step += core.get_option("SCF", "FOLLOW_STEP_INCREMENT")
        else:
            step = core.get_option("SCF", "FOLLOW_STEP_SCALE")
        attempts, previous = attempts - 1, eigenvalue
        _restart_along(wavefunction, rotation, step)


def _instability(wavefunction: Any) -> tuple[float, list[Any]] | None:
    """Report every irrep, and return the lowest mode if it is unstable. Only one of irrep 0 keeps the point group."""
    hessian = wavefunction._lpbevvv_response.hessian(refusals.STABILITY, "A + B")
    orbitals, iterations, problems = hessian.orbitals, core.get_option("SCF", "SOLVER_MAXITER"), {}
    for irrep, roots in enumerate(_roots(orbitals.irrep_count)):
        gaps = orbitals.gaps[orbitals.irreps == irrep]
        if (count := min(roots, len(gaps))) > 0:
            problems[irrep] = LowestEigenvalues(gaps, count, excitations=False)
    core.print_out("\n  ==> Stability Analysis (psi4_lpbevvv) <==\n\n")
    modes, converged = subspace.solved(
        hessian, problems, core.get_option("SCF", "SOLVER_CONVERGENCE"), iterations, core.print_out
    )
    if not converged:
        raise ConvergenceError("the stability analysis (raise SOLVER_MAXITER)", iterations)
    eigenvalues = [
        modes[irrep].values[: problems[irrep].count] if irrep in modes else np.empty(0)
        for irrep in range(orbitals.irrep_count)
    ]
    _report(wavefunction, eigenvalues)
    if (eigenvalues[0] < 0.0).any():
        return float(eigenvalues[0][0]), Rotations(orbitals, orbitals.irrep_count > 1, 0).matrices(modes[0].vectors[0])
    return None


def _restart_along(wavefunction: Any, rotation: list[Any], step: float) -> None:
    core.print_out(f"    Running the SCF again, from orbitals rotated by {step:g} pi/2 along the lowest mode.\n")
    for orbitals, matrix in zip((wavefunction.Ca(), wavefunction.Cb()), rotation, strict=True):
        matrix.scale(0.5 * np.pi * step)
        wavefunction.rotate_orbitals(orbitals, matrix)
    wavefunction.attempt_number_ += 1
    if wavefunction.initialized_diis_manager_:
        wavefunction.diis_manager_.reset_subspace()
    wavefunction.form_D()
    wavefunction.iterations()


def _roots(irreps: int) -> list[int]:
    roots = list(core.get_option("SCF", "SOLVER_ROOTS_PER_IRREP")) or [core.get_option("SCF", "SOLVER_N_ROOT")] * irreps
    if len(roots) != irreps and core.get_global_option("PARENT_SYMMETRY"):  # A finite displacement has lowered it.
        return [max(roots)] * irreps
    if len(roots) != irreps:
        raise ValidationError(f"psi4_lpbevvv: SOLVER_ROOTS_PER_IRREP needs {irreps} numbers, one for each irrep.")
    return roots


def _report(wavefunction: Any, eigenvalues: list[Floats]) -> None:
    labels = wavefunction.molecule().irrep_labels()
    rows = sorted((value, label) for values, label in zip(eigenvalues, labels, strict=True) for value in values)
    if (eigenvalues[0] < 0.0).any():
        verdict = "unstable!"
    elif rows and rows[0][0] < 0.0:
        verdict = "unstable towards a lower symmetry! To follow that, run it with symmetry c1."
    else:
        verdict = "stable."
    core.print_out("\n    Lowest UKS->UKS eigenvalues:\n")
    core.print_out("".join(f"    {label:>6} {value:12.6f}\n" for value, label in rows))
    core.print_out(f"\n    Wavefunction {verdict}\n\n")
    columns = core.Matrix.from_array([values[:, None] for values in eigenvalues])
    columns.name = _MATRIX_NAME
    wavefunction.set_variable("SCF STABILITY EIGENVALUES", columns)


def serialised(original: Callable[..., Any], value: Any, *arguments: Any, **keywords: Any) -> Any:
    """A QCSchema job gets the eigenvalues as one column, irrep after irrep."""
    if isinstance(value, core.Matrix) and value.name == _MATRIX_NAME:
        value = core.Matrix.from_array(np.concatenate([block.ravel() for block in value.nph])[:, None])
    return original(value, *arguments, **keywords)
