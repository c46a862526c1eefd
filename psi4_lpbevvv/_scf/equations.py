"""The coupled-perturbed equations of static properties, and those of Newton's step in an SCF."""

from collections.abc import Callable

import numpy as np

from .._support.arrays import Floats
from . import subspace
from .orbital_hessian import OrbitalHessian
from .problems import LinearEquations

_LEAST_NORM = 1e-7  # Psi4's floor, for a right-hand side that is only noise.
_LEAST_SHARE = 1e-3  # Likewise for its part in one irrep.


def solutions(
    hessian: OrbitalHessian, right_sides: Floats, tolerance: float, iterations: int, say: Callable[[str], object]
) -> Floats | None:
    """The x of (A + B) x = b for each row b, if each residual reaches the tolerance times |b|. Irreps go apart."""
    orbitals, out = hessian.orbitals, np.zeros_like(right_sides)
    floors = np.maximum(_LEAST_SHARE * np.linalg.norm(right_sides, axis=1), _LEAST_NORM)
    problems, places = {}, {}
    for irrep in range(orbitals.irrep_count):
        pairs = orbitals.irreps == irrep
        norms = np.linalg.norm(right_sides[:, pairs], axis=1)
        scales = np.maximum(norms, floors)
        if (rows := ~(norms < tolerance * scales)).any():
            places[irrep] = np.ix_(rows, pairs), scales[rows, None]
            problems[irrep] = LinearEquations(orbitals.gaps[pairs], right_sides[places[irrep][0]] / scales[rows, None])
    say("\n   ==> Coupled-Perturbed Solver, with the Nonlocal Term (psi4_lpbevvv) <==\n\n")
    found, converged = subspace.solved(hessian, problems, tolerance, iterations, say)
    if not converged:
        return None
    for irrep, (place, scales) in places.items():
        out[place] = found[irrep].vectors * scales
    return out


def conjugate_gradients(
    product: Callable[[Floats], Floats], diagonal: Floats, right_side: Floats, tolerance: float, most_products: int
) -> tuple[Floats, int]:
    """A rough solution, by the steps that Psi4's SOSCF takes, and the number of products."""
    solution = right_side / diagonal
    residual, count = right_side - product(solution), 1
    direction, overlap = np.zeros_like(solution), np.inf
    while count < most_products and residual.any():
        earlier, overlap = overlap, float(np.vdot(residual, residual / diagonal))
        direction = residual / diagonal + overlap / earlier * direction
        applied, count = product(direction), count + 1
        length = overlap / (direction @ applied)
        solution, residual = solution + length * direction, residual - length * applied
        if np.linalg.norm(residual) < tolerance * max(float(np.linalg.norm(right_side)), _LEAST_NORM):
            break
    return solution, count
