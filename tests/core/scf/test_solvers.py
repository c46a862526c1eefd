"""The orbital Hessian and its solvers on random integrals, against the explicit matrices A and B."""

import numpy as np
import pytest

from psi4_lpbevvv._scf import equations, subspace
from psi4_lpbevvv._scf.budget import OfResponse
from psi4_lpbevvv._scf.orbital_hessian import OrbitalHessian, Terms
from psi4_lpbevvv._scf.orbitals import Orbitals, Subset
from psi4_lpbevvv._scf.problems import LowestEigenvalues, PairedExcitations

SIZE, FILLED = 12, 4
RANDOM = np.random.default_rng(0)
FACTORS = RANDOM.normal(scale=0.02, size=(20, SIZE, SIZE))
FACTORS += FACTORS.swapaxes(1, 2)
INTEGRALS = np.einsum("Ppq,Prs->pqrs", FACTORS, FACTORS)
LEVELS = np.concatenate([-RANDOM.uniform(0.3, 1.0, FILLED), RANDOM.uniform(0.1, 2.0, SIZE - FILLED)])
O, V, PAIRS = slice(FILLED), slice(FILLED, SIZE), FILLED * (SIZE - FILLED)
GAPS = (LEVELS[V] - LEVELS[O, None]).ravel()
IAJB = INTEGRALS[O, V, O, V]
A = np.diag(GAPS) + (2.0 * IAJB - INTEGRALS[O, O, V, V].transpose(0, 2, 1, 3)).reshape(PAIRS, PAIRS)
B = (2.0 * IAJB - IAJB.transpose(0, 3, 2, 1)).reshape(PAIRS, PAIRS)


class HartreeFock:
    has_exchange = keeps_symmetry = True

    def matrices(self, occupied, changes):
        densities = np.einsum("psi,qtsi->tspq", occupied, changes)
        return np.einsum("pqrs,...rs->...pq", INTEGRALS, densities), np.einsum(
            "prqs,...rs->...pq", INTEGRALS, densities
        )


def hessian(matrices):
    def subset(part):
        count = len(LEVELS[part])
        return Subset(np.eye(SIZE)[:, part], np.diag(LEVELS[part]), np.zeros(count, int), np.arange(count))

    orbitals, memory = Orbitals([(subset(O), subset(V))], 1), OfResponse(1e7, 1e5, 0.0)
    return OrbitalHessian(orbitals, HartreeFock(), Terms(True, [], []), matrices, memory, 1)


@pytest.mark.parametrize("is_tda", [True, False])
def test_lowest_excitations(is_tda):
    problem = LowestEigenvalues(GAPS, 3, excitations=True) if is_tda else PairedExcitations(GAPS, 3)
    found, converged = subspace.solved(hessian("A" if is_tda else "A + B and A - B"), {0: problem}, 1e-7, 50, len)
    expected = np.linalg.eigvalsh(A) if is_tda else np.sort(np.sqrt(np.linalg.eigvals((A - B) @ (A + B)).real))
    assert converged
    np.testing.assert_allclose(found[0].values[:3], expected[:3], atol=1e-10)


def test_linear_equations():
    right_sides = np.random.default_rng(1).normal(size=(2, PAIRS))
    expected = np.linalg.solve(A + B, right_sides.T).T
    np.testing.assert_allclose(equations.solutions(hessian("A + B"), right_sides, 1e-9, 50, len), expected, atol=1e-7)
    assert equations.solutions(hessian("A + B"), right_sides, 1e-9, 1, len) is None
    step, _ = equations.conjugate_gradients(lambda x: (A + B) @ x, GAPS, right_sides[0], 1e-10, 50)
    np.testing.assert_allclose(step, expected[0], atol=1e-8)
