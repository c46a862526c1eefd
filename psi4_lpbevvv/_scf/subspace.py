"""Davidson's method, for matrices that are known only by their products with vectors, which are rows.

A problem is solved exactly within a few trial vectors, and its residuals, divided by an estimate of the diagonal, are
the next ones. The problems of all irreps advance together.

The products are cheap estimates. Once the solutions are nearly there, their products are computed exactly, and the
estimate gets a symmetric correction of low rank that makes it exact on them. The iterations then go on. They end when
the solutions lie so nearly within the corrected directions that the rest cannot bring a residual above the tolerance.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from .._support.arrays import Floats

SPARE = 4
"""The roots beyond those asked for that a problem may follow."""
_DEPENDENT = 1e-8  # What is left of a unit vector that adds no new direction.
_FIRST_TOLERANCE = 5e-4  # About the error of an estimate. To converge further before correcting it would be in vain.
_LEAST_ERROR, _ERROR_MARGIN = 0.01, 10.0  # What the estimate may be off by elsewhere, and its ratio to what was seen.
_MOST_CORRECTIONS = 4  # If these are not enough, the estimate is of no use, and every product is computed exactly.
_ITERATIONS_OF_A_CORRECTION = 2  # Those that it may cost are not counted against the user's limit.
_LEAST_TRIALS, _MOST_TRIALS = 4, 100  # For each solution.
_SMALL_MATRICES = 4  # Over the trial vectors, for each matrix of a problem.
_OTHER_VECTORS = 2 * _MOST_CORRECTIONS + 8  # For each solution: the correction, and residuals and the like.


class Operator(Protocol):
    """One or two symmetric matrices for each irrep. Only the estimate of the first may be inexact."""

    solver_memory: float

    def estimates(self, trials: Mapping[int, Floats]) -> dict[int, Floats]:
        """The products, (matrix, trial, element)."""

    def errors(self, trials: Mapping[int, Floats]) -> dict[int, Floats]:
        """The exact products with the first matrix, less their estimates."""


class Solution(NamedTuple):
    """The best solution within some trial vectors."""

    values: Floats
    vectors: Floats  # Those that the first matrix acts on.
    left_vectors: Floats
    residuals: Floats  # Their norms.
    candidates: Floats  # For the next trial vectors: (solution, any number, element).
    essential: Floats  # The combinations of the trial vectors to keep when there are too many.


class Problem(Protocol):
    """Equations in `size` unknowns with `count` solutions, which take `matrices` products of each trial vector."""

    size: int
    count: int
    matrices: int

    def start(self) -> Floats:
        """The first trial vectors, at most four for each solution and spare root."""

    def solution(self, trials: Floats, products: Floats) -> Solution:
        """Within orthonormal trial vectors."""


class _Subspace:
    """The trial vectors of one problem, with their products, and the correction of the estimate."""

    def __init__(self, problem: Problem, trials_per_solution: int) -> None:
        self._problem, self._most = problem, trials_per_solution * (problem.count + SPARE) * problem.matrices
        self._trials, self._products = np.empty((0, problem.size)), np.empty((problem.matrices, 0, problem.size))
        # The correction is UᵀW + WᵀU, with these orthonormal U and these W.
        self._corrected, self._corrections = self._trials, self._trials
        self._error = np.inf  # A bound on that of the estimate, outside the corrected directions.
        self.best: Solution | None = None

    def next_trials(self, tolerance: float) -> Floats:
        if self.best is None:
            return _orthonormal(self._problem.start(), self._trials)
        candidates = self.best.candidates[~(self.best.residuals < tolerance)].reshape(-1, self._problem.size)
        if len(self._trials) + len(candidates) > self._most and len(candidates):
            kept = _orthonormal(self.best.essential, self.best.essential[:0])
            self._trials, self._products = kept @ self._trials, kept @ self._products
            self.best = self._problem.solution(self._trials, self._products)
        return _orthonormal(candidates, self._trials)

    def extend(self, trials: Floats, estimates: Floats) -> None:
        estimates[0] += low_rank(trials, self._corrected, self._corrections)
        self._trials = np.vstack([self._trials, trials])
        self._products = np.concatenate([self._products, estimates], axis=1)
        self.best = self._problem.solution(self._trials, self._products)

    def doubtful(self, tolerance: float) -> Floats:
        """The directions in which the estimate could be wrong by enough to matter."""
        vectors = self._trials[:0] if self.best is None else self.best.vectors
        outside = vectors - (vectors @ self._corrected.T) @ self._corrected
        return _orthonormal(outside[np.linalg.norm(outside, axis=1) > 0.5 * tolerance / self._error], self._corrected)

    def correct(self, directions: Floats, errors: Floats) -> None:
        errors = errors - low_rank(directions, self._corrected, self._corrections)
        seen = _ERROR_MARGIN * float(np.linalg.norm(errors, axis=1).max())
        self._error = max(_LEAST_ERROR, seen)
        corrections = errors - 0.5 * (errors @ directions.T) @ directions
        self._products[0] += low_rank(self._trials, directions, corrections)
        self._corrected = np.vstack([self._corrected, directions])
        self._corrections = np.vstack([self._corrections, corrections])
        self.best = self._problem.solution(self._trials, self._products)

    def restart(self) -> Floats:
        """Forget all products and corrections, and return the trial vectors to go on from."""
        trials = self._trials if self.best is None else self.best.essential @ self._trials
        self._trials = self._corrected = self._corrections = np.empty((0, self._problem.size))
        self._products = self._products[:, :0].copy()
        return _orthonormal(trials, self._trials)


def solved(
    operator: Operator,
    problems: Mapping[int, Problem],
    tolerance: float,
    iterations: int,
    say: Callable[[str], object],
) -> tuple[dict[int, Solution], bool]:
    """The solution of each irrep's problem, and whether all have converged."""
    room = _trials_per_solution(problems, operator.solver_memory)
    spaces = {irrep: _Subspace(problem, room) for irrep, problem in problems.items()}
    goal, corrections, done = max(tolerance, _FIRST_TOLERANCE), 0, 0
    say(f"    Convergence = {tolerance:.1E}\n\n    Iter   Max Residual   Remain\n")
    finished = False
    while not finished:
        if trials := _each(spaces, lambda space: space.next_trials(goal)):  # noqa: B023
            if done >= iterations + _ITERATIONS_OF_A_CORRECTION * corrections:
                break
            _extend(spaces, operator, trials, exactly=corrections > _MOST_CORRECTIONS)
            done += 1
            say(f"    {done:4d} {_progress(spaces, tolerance)}\n")
        elif corrections > _MOST_CORRECTIONS or not (
            doubtful := _each(spaces, lambda space: space.doubtful(tolerance))
        ):
            finished, goal = goal == tolerance, tolerance
        elif (corrections := corrections + 1) > _MOST_CORRECTIONS:
            say("    From here on, all products are exact.\n")
            _extend(spaces, operator, _each(spaces, _Subspace.restart), exactly=True)
        else:
            for irrep, errors in operator.errors(doubtful).items():
                spaces[irrep].correct(doubtful[irrep], errors)
            goal = tolerance
            say(f"         {_progress(spaces, tolerance)}   after exact products\n")
    found = {irrep: space.best for irrep, space in spaces.items() if space.best is not None}
    return found, finished and all((best.residuals < tolerance).all() for best in found.values())


def _each(spaces: Mapping[int, _Subspace], vectors: Callable[[_Subspace], Floats]) -> dict[int, Floats]:
    return {irrep: rows for irrep, space in spaces.items() if len(rows := vectors(space))}


def _extend(spaces: Mapping[int, _Subspace], operator: Operator, trials: Mapping[int, Floats], exactly: bool) -> None:
    products = operator.estimates(trials)
    for irrep, errors in (operator.errors(trials) if exactly else {}).items():
        products[irrep][0] += errors
    for irrep, rows in trials.items():
        spaces[irrep].extend(rows, products.pop(irrep))


def _progress(spaces: Mapping[int, _Subspace], tolerance: float) -> str:
    residuals = np.concatenate([space.best.residuals for space in spaces.values() if space.best is not None])
    return f"{residuals.max(initial=0.0):14.3e} {np.count_nonzero(~(residuals < tolerance)):8d}"


def bytes_needed(size: int, count: int, matrices: int, trials_per_solution: int = _LEAST_TRIALS) -> int:
    """For one problem. A trial vector comes with its products, and for a moment with a copy of them."""
    count += SPARE
    trials = min(size, trials_per_solution * count * matrices)
    vectors = trials * (1 + 2 * matrices) + _OTHER_VECTORS * count * matrices
    return 8 * (vectors * size + _SMALL_MATRICES * matrices * trials**2)


def _trials_per_solution(problems: Mapping[int, Problem], memory: float) -> int:
    """As many as fit."""
    for trials in range(_MOST_TRIALS, _LEAST_TRIALS, -1):
        if sum(bytes_needed(p.size, p.count, p.matrices, trials) for p in problems.values()) <= memory:
            return trials
    return _LEAST_TRIALS


def low_rank(vectors: Floats, directions: Floats, corrections: Floats) -> Floats:
    """The products with UᵀW + WᵀU, for the directions U and the corrections W."""
    return (vectors @ directions.T) @ corrections + (vectors @ corrections.T) @ directions


def _orthonormal(candidates: Floats, known: Floats) -> Floats:
    """What the candidates add to some orthonormal vectors."""
    out, count = np.empty_like(candidates), 0
    for candidate in candidates[candidates.any(axis=1)]:
        vector = candidate / np.linalg.norm(candidate)
        for _ in range(2):  # One pass leaves too much of the others in a nearly dependent vector.
            vector -= (known @ vector) @ known
            vector -= (out[:count] @ vector) @ out[:count]
        if (norm := np.linalg.norm(vector)) > _DEPENDENT:
            out[count], count = vector / norm, count + 1
    return out[:count]
