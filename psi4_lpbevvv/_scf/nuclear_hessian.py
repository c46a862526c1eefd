"""The nuclear Hessian in a stationary form, from the shares of whatever contributes to the energy.

In direction x the occupied orbitals of a spin change by χˣ = C Uˣ. The occupied rows of Uˣ are −½ Sˣ, and the virtual
ones solve the coupled-perturbed equations. With the occupation n, and the Fock matrix F between the orbitals,

    H_xy = Σ curvature_xy + 2n Σ_spin tr [Uˣᵀ F Uʸ − (Uˣᵀ Uʸ + Sˣᵀ Uʸ + Sʸᵀ Uˣ) F_occupied]

One of the shares must hold −tr W S_(xy). The error is of second order in that of the virtual rows.

That is not enough along a *soft* rotation of the orbitals, such as that between the two π orbitals of OH in a complex.
Its eigenvalue may be smaller than the error of a rough response, so the response is made exact for such rotations.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager

import numpy as np

from .._support.arrays import Floats
from . import subspace
from .orbitals import Orbitals
from .problems import EigenvaluesBelow, LinearEquations
from .shares import Advance, Path, Share

_RESIDUAL = 5e-4  # In Eh/bohr. The Hessian's error is about its square over the gap.
_SOFT, _FLAT = 0.02, 1e-6  # Eigenvalues, in Eh. A flat rotation is one between degenerate states, and changes nothing.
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
    with stage("Equations"):
        equations = _Equations(orbitals, shares, len(slopes), say)

    def total(of_share: Callable[[Share, Advance], Floats]) -> Floats:
        parts = []
        for name, share in shares.items():
            with stage(name) as advance:
                parts.append(of_share(share, advance))
        return sum(parts)  # type: ignore[return-value]

    def solved(slopes: Floats, known: Floats | float = 0.0) -> Floats:
        with stage("Equations"):
            return equations.solved(known - equations.projected(slopes))

    amplitudes = solved(slopes + total(lambda share, advance: share.fock_slopes(start, advance)))
    first = start._replace(changes=start.changes + equations.changes(amplitudes))
    rest = solved(total(lambda share, advance: share.correction(first, advance)), equations.of_soft(amplitudes))
    amplitudes += rest
    path = start._replace(changes=start.changes + equations.changes(amplitudes))
    curvature = total(lambda share, advance: share.curvature(path, advance))

    # Between occupied orbitals, tr Uˣᵀ F Uʸ cancels tr Uˣᵀ Uʸ F, since both U are symmetric.
    of_overlap = path.traces(overlap_slopes @ fock)
    of_amplitudes = amplitudes @ orbitals.fock_product(amplitudes).T + rest @ equations.of_soft(rest).T
    of_orbitals = 4.0 / len(occupied) * of_amplitudes - of_overlap - of_overlap.T
    moving = len(curvature)
    out = of_orbitals[:moving] + curvature
    out[:, :moving] = 0.5 * (out[:, :moving] + out[:, :moving].T)
    return out  # type: ignore[no-any-return]


class _Equations:
    """The orbital Hessian as a `subspace.Operator`. Its estimates are all that the stationary form needs."""

    def __init__(
        self, orbitals: Orbitals, shares: Mapping[str, Share], directions: int, say: Callable[[str], object]
    ) -> None:
        self._orbitals, self._shares, self._say = orbitals, shares, say
        self.solver_memory: float = subspace.bytes_needed(len(orbitals.gaps), directions, 1, _TRIALS)
        self._soft = self._corrections = self._to_resolve = np.empty((0, len(orbitals.gaps)))
        values, soft = self._soft_rotations()
        if len(soft):
            say(f"    Soft rotations of the orbitals, with an exact response: {len(soft)}\n")
            changes = self.changes(soft)
            errors = self.projected(sum(share.error_of_response(changes) for share in shares.values()))  # type: ignore[arg-type]
            self._soft, self._corrections = soft, errors - 0.5 * (errors @ soft.T) @ soft
            values, combinations = np.linalg.eigh(np.diag(values) + soft @ self.of_soft(soft).T)
            self._to_resolve = combinations.T[np.abs(values) > _FLAT] @ soft

    def solved(self, right_sides: Floats) -> Floats:
        if not right_sides.any():
            return right_sides
        return self._solution(
            LinearEquations(self._orbitals.gaps, right_sides, list(self._to_resolve)), self._say
        ).vectors

    def of_soft(self, amplitudes: Floats) -> Floats:
        """What the equations add to the shares' rough response, to make it exact for the soft rotations."""
        return subspace.low_rank(amplitudes, self._soft, self._corrections)

    def changes(self, amplitudes: Floats) -> Floats:
        return np.ascontiguousarray(self._orbitals.changes(amplitudes).transpose(1, 2, 0, 3))

    def projected(self, applied: Floats) -> Floats:
        return self._orbitals.projected(applied.transpose(2, 0, 1, 3))

    def estimates(self, trials: Mapping[int, Floats]) -> dict[int, Floats]:
        changes = self.changes(trials[0])
        response = sum((share.response(changes) for share in self._shares.values()), np.zeros(changes.shape))
        return {0: (self._orbitals.fock_product(trials[0]) + self.projected(response) + self.of_soft(trials[0]))[None]}

    def errors(self, trials: Mapping[int, Floats]) -> dict[int, Floats]:
        return {0: np.zeros(trials[0].shape)}

    def _soft_rotations(self) -> tuple[Floats, Floats]:
        """With their rough eigenvalues."""
        count, values, vectors = 1, np.empty(0), self._soft
        while self._orbitals.gaps.size:
            values, vectors, *_ = self._solution(EigenvaluesBelow(self._orbitals.gaps, count, _SOFT), lambda _: None)
            if len(values) < count + subspace.SPARE:
                break
            count = 2 * len(values)
        return values, vectors

    def _solution(self, problem: subspace.Problem, say: Callable[[str], object]) -> subspace.Solution:
        found, converged = subspace.solved(self, {0: problem}, _RESIDUAL, MOST_ITERATIONS, say)
        if not converged:
            raise NotConvergedError
        return found[0]
