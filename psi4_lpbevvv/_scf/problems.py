"""The problems of response, each solved within orthonormal trial vectors, for `subspace.solved`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from .subspace import SPARE, Solution

_SMALLEST_DIVISOR = 1e-3
_NEARLY_DEGENERATE = 1e-3  # An estimate could have two such roots in the wrong order, so both are solved for.
_POSITIVE = 1e-10  # As in Psi4.


class LinearEquations:
    """(A + B) x = b, for each row b. The equations share their trial vectors, so the error in bᵢ·xⱼ is quadratic.

    Any `soft` directions are among the first of those. A small residual would not show a large error along them.
    """

    matrices = 1

    def __init__(self, diagonal: Floats, right_sides: Floats, soft: Sequence[Floats] = ()) -> None:
        self._diagonal, self._right_sides, self._soft = diagonal, right_sides, soft
        self.count, self.size = right_sides.shape

    def start(self) -> Floats:
        return np.vstack([*self._soft, _divided(self._right_sides, self._diagonal)])

    def solution(self, trials: Floats, products: Floats) -> Solution:
        coefficients = np.linalg.solve(trials @ products[0].T, trials @ self._right_sides.T).T
        vectors, residuals = coefficients @ trials, self._right_sides - coefficients @ products[0]
        candidates = _divided(residuals, self._diagonal)[:, None]
        return Solution(np.empty(0), vectors, vectors, np.linalg.norm(residuals, axis=1), candidates, coefficients)


class LowestEigenvalues:
    """The lowest eigenvalues of a symmetric matrix: of A + B for stability, and the positive ones of A for TDA.

    There may be more than `count` solutions: a higher root is followed until its residual shows that it stays higher.
    """

    matrices = 1

    def __init__(self, diagonal: Floats, count: int, excitations: bool) -> None:
        self._diagonal, self._excitations = diagonal, excitations
        self.count, self.size = count, len(diagonal)
        self.skipped = 0
        """How many roots lie below zero, and so are no excitations."""

    def start(self) -> Floats:
        lowest = np.argsort(self._diagonal, kind="stable")[: 4 * self.count + 2 * SPARE]
        # Noise gives the start a part in every symmetry, also in those that the point group does not tell apart.
        trials = np.random.default_rng(0).normal(size=(len(lowest), self.size)) / (1.0 + self._diagonal**2)
        trials *= 0.1 / np.linalg.norm(trials, axis=1, keepdims=True)
        trials[range(len(lowest)), lowest] += 1.0
        return trials

    def solution(self, trials: Floats, products: Floats) -> Solution:
        values, coefficients = np.linalg.eigh(_symmetric(trials @ products[0].T))
        self.skipped = int(np.count_nonzero(values <= _POSITIVE)) if self._excitations else 0
        lowest = slice(self.skipped, self.skipped + self.count + SPARE)
        essential = coefficients.T[: lowest.stop + self.count]
        values, coefficients = values[lowest], coefficients.T[lowest]
        residuals = _outside(coefficients @ products[0], trials)
        wanted = self._wanted(values, np.linalg.norm(residuals, axis=1))
        values, vectors, residuals = values[wanted], coefficients[wanted] @ trials, residuals[wanted]
        candidates = _divided(residuals, self._diagonal - values[:, None])[:, None]
        return Solution(values, vectors, vectors, np.linalg.norm(residuals, axis=1), candidates, essential)

    def _wanted(self, values: Floats, residuals: Floats) -> NDArray[np.bool_]:
        """Which of some rising values may be among the lowest. Each lies within its residual of a root."""
        return values - residuals < values[: self.count].max(initial=-np.inf) + _NEARLY_DEGENERATE  # type: ignore[no-any-return]


class EigenvaluesBelow(LowestEigenvalues):
    """Those of the lowest `count` + SPARE that lie below a limit. Where none does, one iteration mostly shows it."""

    def __init__(self, diagonal: Floats, count: int, limit: float) -> None:
        super().__init__(diagonal, count, excitations=False)
        self._limit = limit

    def _wanted(self, values: Floats, residuals: Floats) -> NDArray[np.bool_]:
        return values - residuals < self._limit


class PairedExcitations(LowestEigenvalues):
    """The lowest real ω of (A + B) R = ω L and (A − B) L = ω R, with R = X + Y, L = X − Y and R·L = 1.

    The method is that of Stratmann, Scuseria and Frisch, J. Chem. Phys. 109, 8218 (1998), as in Psi4.
    """

    matrices = 2

    def __init__(self, diagonal: Floats, count: int) -> None:
        super().__init__(diagonal, count, excitations=True)

    def solution(self, trials: Floats, products: Floats) -> Solution:
        plus, minus = (_symmetric(trials @ matrix.T) for matrix in products)
        curvatures, axes = np.linalg.eigh(minus)
        if curvatures[0] <= 0.0:
            raise RuntimeError(
                "psi4_lpbevvv: A - B is not positive definite, so the reference state is not stable. "
                "Follow the instability with STABILITY_ANALYSIS, or set TDSCF_TDA to true."
            )
        root = (axes * np.sqrt(curvatures)) @ axes.T
        squares, coefficients = np.linalg.eigh(root @ plus @ root)
        self.skipped = int(np.count_nonzero(squares <= _POSITIVE))
        lowest = slice(self.skipped, self.skipped + self.count + SPARE)
        kept = coefficients.T[: lowest.stop] @ root
        values = np.sqrt(squares[lowest])[:, None]
        right = kept[lowest] / np.sqrt(values)
        left = right @ plus / values
        residuals = np.stack([_outside(right @ products[0], trials), _outside(left @ products[1], trials)], axis=1)
        norms = np.linalg.norm(residuals, axis=2).sum(axis=1)
        wanted = self._wanted(values[:, 0], 0.5 * norms)
        candidates = _divided(residuals[wanted], (self._diagonal - values[wanted])[:, None])
        vectors, left_vectors, essential = right[wanted] @ trials, left[wanted] @ trials, np.vstack([kept, kept @ plus])
        return Solution(values[wanted, 0], vectors, left_vectors, norms[wanted], candidates, essential)


def _outside(products: Floats, trials: Floats) -> Floats:
    """The residuals of eigenvectors. Within the trial vectors is only the noise by which a matrix is not symmetric."""
    return products - (products @ trials.T) @ trials


def _symmetric(matrix: Floats) -> Floats:
    return 0.5 * (matrix + matrix.T)


def _divided(vectors: Floats, diagonal: Floats) -> Floats:
    return vectors / np.where(np.abs(diagonal) < _SMALLEST_DIVISOR, _SMALLEST_DIVISOR, diagonal)
