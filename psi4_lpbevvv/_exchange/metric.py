"""The Coulomb metric M = (P|Q) and its inverse, without the eigenvalues that are too small.

The inverse is never formed, since a product with it would lose most digits. It is F Fᵀ, and F goes to each side.
"""

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh, lapack, qr

from .._gaussians.shells import Basis
from .._support.arrays import Floats, Ints
from .._support.threads import ThreadPool
from .pairs import single_shells
from .three_centre import FittingSide, add_integrals

COULOMB = np.zeros(1)
"""The operator 1/r alone."""
_ROWS_PER_TASK = 64


class Metric:
    """Eigenvalues below `condition` times the largest are dropped, as in Psi4.

    `factor` is F, (function, kept). With its rows in some `order`, it has zeros above its diagonal. `dropped` has the
    other eigenvectors.
    """

    def __init__(self, basis: Basis, side: FittingSide, order: Ints, condition: float, pool: ThreadPool) -> None:
        self.pairs, self._side, places = single_shells(basis), side, np.argsort(order)
        matrix, self.dropped = self.matrix(0.0, pool)[np.ix_(order, order)], np.zeros((basis.size, 0))
        if _keeps_all(matrix, condition):  # A tenth of the work of the eigenvalues.
            # M = U Uᵀ with an upper triangular U, from the reversed order, so that F = U⁻ᵀ is lower triangular.
            backwards = cholesky(matrix[::-1, ::-1], check_finite=False)
            self.factor: Floats = lapack.dtrtri(backwards, overwrite_c=True)[0][::-1, ::-1][places]
            return
        values, vectors = eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")
        count = int(np.count_nonzero(values < condition * values[-1]))
        # V λ^(−1/2) would do for F, and a rotation from the right makes it triangular.
        self.factor = qr((vectors[:, count:] / np.sqrt(values[count:])).T, mode="r", overwrite_a=True)[0].T[places]
        (self.dropped, self._kept), self._values = np.hsplit(vectors[places], [count]), np.split(values, [count])

    def matrix(self, operator: float, pool: ThreadPool) -> Floats:
        """(P|Q), for the operator with some 1/ω²."""
        pairs, out = self.pairs, np.zeros((self.pairs.rows, self.pairs.rows))

        def fill(run: tuple[int, int]) -> None:
            start, stop = pairs.first_row[list(run)]
            add_integrals(pairs, *run, self._side, np.array([operator]), out[None, start:stop])

        pool.map(fill, pairs.runs(_ROWS_PER_TASK))
        return out

    def turning(self, couplings: Floats) -> Floats:
        """The part of the derivative of Σ tᵀ M⁻¹ r in M that comes from the turning of the dropped eigenvectors z.

        `couplings` is Σ [(t · z) M⁻¹ r + (r · z) M⁻¹ t], (dropped, function).
        """
        small, large = self._values
        return self.dropped @ ((couplings @ self._kept / (large - small[:, None])) @ self._kept.T)  # type: ignore[no-any-return]


def _keeps_all(matrix: Floats, condition: float) -> bool:
    """Whether no eigenvalue is near the cut-off. The Frobenius norm is a close bound on the largest."""
    shifted = matrix.copy()
    shifted[np.diag_indices(len(matrix))] -= condition * np.linalg.norm(matrix)
    try:
        cholesky(shifted.T, overwrite_a=True, check_finite=False)
    except LinAlgError:
        return False
    return True
