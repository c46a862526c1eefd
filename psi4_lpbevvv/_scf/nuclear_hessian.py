"""The nuclear Hessian in a stationary form, from the shares of whatever contributes to the energy.

In direction x the occupied orbitals of a spin change by χˣ = C Uˣ. The occupied rows of Uˣ are −½ Sˣ, and the virtual
ones solve the coupled-perturbed equations. With the occupation n, and the Fock matrix F between the orbitals,

    H_xy = Σ curvature_xy + 2n Σ_spin tr [Uˣᵀ F Uʸ − (Uˣᵀ Uʸ + Sˣᵀ Uʸ + Sʸᵀ Uˣ) F_occupied]

One of the shares must hold −tr W S_(xy). The error is of second order in that of the virtual rows.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager

import numpy as np

from .._support.arrays import Floats
from . import subspace
from .orbitals import Orbitals
from .problems import LinearEquations
from .shares import Advance, Path, Share

_RESIDUAL = 5e-4  # In Eh/bohr. The Hessian's error is about its square over the gap.
MOST_ITERATIONS = 50
_TRIALS = 8  # For each direction. Beyond them the solver starts again from its solutions.
Stage = Callable[[str], AbstractContextManager[Advance]]
"""It times a stage of some name, and shows its progress."""


class NotConvergedError(ArithmeticError):
    """The coupled-perturbed equations have not converged."""


def bytes_needed(directions: int, occupied: Floats, pairs: int) -> int:
    """For the solver's vectors, and for the arrays that have a set of orbitals for each direction."""
    return subspace.bytes_needed(pairs, directions, 1, _TRIALS) + 8 * 12 * directions * occupied.size


def nuclear_hessian(
    orbitals: Orbitals,
    overlap_slopes: Floats,
    shares: Mapping[str, Share],
    stage: Stage,
    say: Callable[[str], object],
) -> Floats:
    """(direction of an atom, direction). `overlap_slopes` is Sˣ C."""
    occupied = orbitals.occupied.swapaxes(0, 1)
    fock = np.zeros((len(occupied), occupied.shape[2], occupied.shape[2]))
    for own, (subset, _) in zip(fock, orbitals.subsets, strict=True):
        own[: len(subset.fock), : len(subset.fock)] = subset.fock
    within_occupied = -0.5 * occupied.swapaxes(1, 2) @ overlap_slopes
    start, slopes = Path(occupied, occupied @ within_occupied, overlap_slopes), -overlap_slopes @ fock
    equations = _Equations(orbitals, shares, subspace.bytes_needed(len(orbitals.gaps), len(slopes), 1, _TRIALS))

    def total(of_share: Callable[[Share, Advance], Floats]) -> Floats:
        parts = []
        for name, share in shares.items():
            with stage(name) as advance:
                parts.append(of_share(share, advance))
        return sum(parts)  # type: ignore[return-value]

    def solved(slopes: Floats) -> Floats:
        with stage("Equations"):
            return equations.solved(slopes, say)

    amplitudes = solved(slopes + total(lambda share, advance: share.fock_slopes(start, advance)))
    first = start._replace(changes=start.changes + equations.changes(amplitudes))
    amplitudes += solved(total(lambda share, advance: share.correction(first, advance)))
    path = start._replace(changes=start.changes + equations.changes(amplitudes))
    curvature = total(lambda share, advance: share.curvature(path, advance))

    # Between occupied orbitals, tr Uˣᵀ F Uʸ cancels tr Uˣᵀ Uʸ F, since both U are symmetric.
    of_overlap = path.traces(overlap_slopes @ fock)
    of_orbitals = 4.0 / len(occupied) * amplitudes @ orbitals.fock_product(amplitudes).T - of_overlap - of_overlap.T
    moving = len(curvature)
    out = of_orbitals[:moving] + curvature
    out[:, :moving] = 0.5 * (out[:, :moving] + out[:, :moving].T)
    return out  # type: ignore[no-any-return]


class _Equations:
    """The orbital Hessian as a `subspace.Operator`. Its estimates are all that the stationary form needs."""

    def __init__(self, orbitals: Orbitals, shares: Mapping[str, Share], memory: float) -> None:
        self._orbitals, self._shares, self.solver_memory = orbitals, shares, memory

    def solved(self, slopes: Floats, say: Callable[[str], object]) -> Floats:
        """The amplitudes that undo some changes in the Fock matrices."""
        right_sides = -self.projected(slopes)
        if not right_sides.any():
            return right_sides
        problem = LinearEquations(self._orbitals.gaps, right_sides)
        found, converged = subspace.solved(self, {0: problem}, _RESIDUAL, MOST_ITERATIONS, say)
        if not converged:
            raise NotConvergedError
        return found[0].vectors

    def changes(self, amplitudes: Floats) -> Floats:
        return np.ascontiguousarray(self._orbitals.changes(amplitudes).transpose(1, 2, 0, 3))

    def projected(self, applied: Floats) -> Floats:
        return self._orbitals.projected(applied.transpose(2, 0, 1, 3))

    def estimates(self, trials: Mapping[int, Floats]) -> dict[int, Floats]:
        changes = self.changes(trials[0])
        response = sum((share.response(changes) for share in self._shares.values()), np.zeros(changes.shape))
        return {0: (self._orbitals.fock_product(trials[0]) + self.projected(response))[None]}

    def errors(self, trials: Mapping[int, Floats]) -> dict[int, Floats]:
        return {0: np.zeros(trials[0].shape)}
