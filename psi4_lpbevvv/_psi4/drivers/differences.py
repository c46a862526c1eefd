"""Psi4's finite differences of our methods: warm starts, a check for steps in the energy, and a real wavefunction."""

import sys
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from psi4 import ValidationError

from ..scf import warm_start
from .jobs import counting_calls, may_be_ours
from .planning import single_steps

_STIFFEST_BOND = 5.0  # In Eh/bohr². That of N₂ is 1.5.


def compute(original: Callable[..., None], plan: Any, *args: Any, **kwargs: Any) -> None:
    if not _is_ours(plan):
        original(plan, *args, **kwargs)
        return
    computer = sys.modules[original.__module__].AtomicComputer
    steps = len(list(single_steps(plan)))
    with counting_calls(computer, "compute", "displacement", steps), warm_start.series() as references:
        original(plan, *args, **kwargs)
    if references and isinstance(plan.task_list["reference"], computer):
        plan.metameta["lpbevvv_wavefunction"] = references[0].wavefunction


def checked_results(original: Callable[..., Any], plan: Any, *args: Any, **kwargs: Any) -> Any:
    results = original(plan, *args, **kwargs)
    if _is_ours(plan) and plan.metameta["proxy_driver"] == "energy":
        require_smooth_energy(plan.findifrec, np.array([plan.molecule.Z(a) for a in range(plan.molecule.natom())]))
    return results


def with_orbitals(original: Callable[..., Any], plan: Any, *args: Any, **kwargs: Any) -> Any:
    results, converged = original(plan, *args, **kwargs), plan.metameta.pop("lpbevvv_wavefunction", None)
    if converged is not None and isinstance(results, tuple):
        results[1].lpbevvv_reference = converged
    return warm_start.with_orbitals(results, keeping_symmetry=True)


def require_smooth_energy(record: dict[str, Any], charges: Any) -> None:
    """A step between two opposite displacements shows as a curvature that no bond and no nuclear repulsion has."""
    middle, energy = np.reshape(record["reference"]["geometry"], (-1, 3)), record["reference"]["energy"]
    atoms = combinations(zip(charges, middle, strict=True), 2)
    limit = _STIFFEST_BOND + max((4.0 * y * z / np.linalg.norm(a - b) ** 3 for (y, a), (z, b) in atoms), default=0.0)
    shifts = [(np.ravel(own["geometry"]) - middle.ravel(), own["energy"]) for own in record["displacements"].values()]
    energies = {(np.round(shift, 7) + 0.0).tobytes(): own for shift, own in shifts}
    for shift, ahead in shifts:
        behind = energies.get((np.round(-shift, 7) + 0.0).tobytes())
        if behind is not None and abs(step := ahead + behind - 2.0 * energy) > limit * (shift @ shift):
            raise ValidationError(
                f"psi4_lpbevvv: the energy jumps by {abs(step):.1e} Eh between two displacements, so its differences "
                "are no derivative. Either PCM's cavity has changed its tesserae, or the SCF has changed its state. "
                "Take LPBEVVV_SOLVENT in the place of PCM, fix the occupation, or lower DISP_SIZE."
            )


def _is_ours(plan: Any) -> bool:
    return any(may_be_ours([step.method, step.keywords.get("function_kwargs")]) for step in single_steps(plan))
