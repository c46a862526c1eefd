"""Cheap steps on a toy energy, whose exact and coarse builds are known in closed form."""

from dataclasses import dataclass

import numpy as np
import pytest

from psi4_lpbevvv._sparing import SparingBuilds

START = np.diag([1.0, 0.5])
STEP = np.array([[0.0, 1.0], [1.0, 0.0]])


@dataclass(frozen=True)
class Build:
    energy: float
    fock: np.ndarray


class Quartic:
    def __init__(self, factor):
        self.factor, self.calls = factor, 0

    def __call__(self, matrix):
        self.calls += 1
        return Build(self.factor * float((matrix**2).sum()) ** 2, 4.0 * self.factor * (matrix**2).sum() * matrix)


@pytest.mark.parametrize("coarse", [None, Quartic(0.99)], ids=["no coarse build", "coarse build"])
def test_an_estimate_errs_to_second_order_in_the_energy_and_first_in_the_fock_matrix(coarse):
    def errors(length):
        builds = SparingBuilds(Quartic(1.0), np.eye(2), coarse)
        builds.exact(START)
        estimate, exact = builds.estimate(START + length * STEP), Quartic(1.0)(START + length * STEP)
        assert not builds.is_exact
        return np.array([estimate.energy - exact.energy, np.abs(estimate.fock - exact.fock).max()])

    np.testing.assert_allclose(errors(2e-3) / errors(1e-3), [4.0, 2.0], rtol=1e-2)
    assert errors(1e-3)[1] == pytest.approx(5e-3 * (0.01 if coarse else 1.0), rel=1e-2)


def test_an_estimate_is_replaced_only_beyond_the_tolerance():
    exact = Quartic(1.0)
    builds = SparingBuilds(exact, np.eye(2), Quartic(0.99))
    builds.exact(START)
    builds.estimate(START + 1e-3 * STEP)
    assert not builds.refine(1e-3, np.linalg.norm)
    assert builds.refine(1e-6, np.linalg.norm)
    assert (exact.calls, builds.is_exact) == (2, True)
    assert builds.latest.energy == exact(START + 1e-3 * STEP).energy


def test_a_tolerance_of_zero_is_exact_and_the_same_density_is_built_once():
    exact = Quartic(1.0)
    builds = SparingBuilds(exact, np.eye(2), Quartic(0.99))
    builds.estimate(START)
    assert exact.calls == 0
    assert builds.refine(0.0, np.linalg.norm)
    builds.estimate(START.copy())
    assert (exact.calls, builds.is_exact) == (1, True)
