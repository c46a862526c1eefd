"""The Coulomb metric M = (P|Q) and its inverse, without the eigenvalues that are too small.

The inverse is never formed, since a product with it would lose most digits. It is F Fᵀ, and F goes to each side.
"""

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh, lapack, qr

from .._gaussians.shells import Basis
from .._support.arrays import Floats
from .._support.threads import ThreadPool
from .pairs import single_shells
from .three_centre import FittingSide, add_integrals

COULOMB = np.zeros(1)
"""The operator 1/r alone."""
_ROWS_PER_TASK = 64


class Metric:
    """Eigenvalues below `condition` times the largest are dropped, as in Psi4.

    `factor` is F, (function, kept), with zeros above its diagonal. `dropped` has the other eigenvectors.
    """

    def __init__(self, basis: Basis, side: FittingSide, condition: float, pool: ThreadPool) -> None:
        self.pairs = pairs = single_shells(basis)
        matrix = np.zeros((basis.size, basis.size))

        def fill(run: tuple[int, int]) -> None:
            add_integrals(pairs, *run, side, COULOMB, matrix[None, pairs.first_row[run[0]] : pairs.first_row[run[1]]])

        pool.map(fill, pairs.runs(_ROWS_PER_TASK))
        self.dropped = np.zeros((basis.size, 0))
        if _keeps_all(matrix, condition):  # A tenth of the work of the eigenvalues.
            # M = U Uᵀ with an upper triangular U, from the reversed order, so that F = U⁻ᵀ is lower triangular.
            backwards = cholesky(matrix[::-1, ::-1], check_finite=False)
            self.factor: Floats = np.ascontiguousarray(lapack.dtrtri(backwards, overwrite_c=True)[0][::-1, ::-1])
            return
        values, vectors = eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")
        count = int(np.count_nonzero(values < condition * values[-1]))
        self.dropped, self._kept, self._values = vectors[:, :count], vectors[:, count:], np.split(values, [count])
        # V λ^(−1/2) would do for F, and a rotation from the right makes it triangular.
        self.factor = np.ascontiguousarray(
            qr((self._kept / np.sqrt(values[count:])).T, mode="r", overwrite_a=True)[0].T
        )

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
