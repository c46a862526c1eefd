"""The solvers of response on dense matrices, with estimates that are off by a little or by a lot."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psi4_lpbevvv._scf import subspace
from psi4_lpbevvv._scf.problems import LinearEquations, LowestEigenvalues, PairedExcitations

TOLERANCE = 1e-6


class Dense:
    def __init__(self, seed, error, matrices, memory, size=60):
        random = np.random.default_rng(seed)

        def symmetric(norm):
            matrix = random.normal(size=(size, size))
            return norm * (matrix + matrix.T) / np.sqrt(8.0 * size)

        self.diagonal, self.solver_memory = np.sort(random.uniform(0.5, 5.0, size)), memory
        self.exact = np.array([np.diag(self.diagonal) + symmetric(0.2) for _ in range(matrices)])
        self.error, self.exact_products = symmetric(error), 0

    def estimates(self, trials):
        products = trials[0] @ self.exact
        products[0] -= trials[0] @ self.error
        return {0: products}

    def errors(self, trials):
        self.exact_products += len(trials[0])
        return {0: trials[0] @ self.error}

    def solved(self, problem, tolerance=TOLERANCE):
        found, converged = subspace.solved(self, {0: problem}, tolerance, 200, lambda _text: None)
        assert converged
        return found[0]


def cases(test):
    errors, memories = st.sampled_from([0.0, 1e-4, 1e-2, 0.3]), st.sampled_from([0, 1e9])
    return settings(max_examples=25, derandomize=True, deadline=None)(
        given(seed=st.integers(0, 1000), error=errors, memory=memories, count=st.integers(1, 5))(test)
    )


@cases
def test_linear_equations(seed, error, memory, count):
    dense, sides = (
        Dense(seed, error, 1, memory),
        np.linalg.qr(np.random.default_rng(seed).normal(size=(60, count)))[0].T,
    )
    solutions = dense.solved(LinearEquations(dense.diagonal, sides)).vectors
    assert np.linalg.norm(solutions @ dense.exact[0] - sides, axis=1).max() < 1.5 * TOLERANCE


@cases
def test_lowest_eigenvalues(seed, error, memory, count):
    dense = Dense(seed, error, 1, memory)
    found = dense.solved(LowestEigenvalues(dense.diagonal, count, excitations=False))
    assert found.values[:count] == pytest.approx(np.linalg.eigvalsh(dense.exact[0])[:count], abs=1e-9)


@cases
def test_excitations(seed, error, memory, count):
    dense = Dense(seed, error, 2, memory)
    found, (plus, minus) = dense.solved(PairedExcitations(dense.diagonal, count)), dense.exact
    assert found.values[:count] == pytest.approx(
        np.sqrt(np.sort(np.linalg.eigvals(minus @ plus).real))[:count], abs=1e-9
    )
    assert found.vectors @ plus == pytest.approx(found.values[:, None] * found.left_vectors, abs=2 * TOLERANCE)
    assert found.vectors @ found.left_vectors.T == pytest.approx(np.eye(len(found.values)), abs=1e-9)


def test_a_good_estimate_needs_one_exact_product_for_each_state():
    dense = Dense(0, 3e-4, 1, 1e9)
    dense.solved(LowestEigenvalues(dense.diagonal, 3, excitations=True), tolerance=1e-4)
    assert dense.exact_products == 3


@pytest.mark.parametrize("matrices", [1, 2])
def test_solver_stays_within_its_least_memory(matrices):
    size, count = 1000, 6
    dense = Dense(0, 1e-2, matrices, 0, size)
    problem = (
        PairedExcitations(dense.diagonal, count) if matrices == 2 else LowestEigenvalues(dense.diagonal, count, True)
    )
    tracemalloc.start()
    try:
        dense.solved(problem, tolerance=1e-4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < subspace.bytes_needed(size, count, matrices)
