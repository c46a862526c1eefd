"""Cheap steps on a toy energy, whose exact and coarse builds are known in closed form."""

from dataclasses import dataclass

import numpy as np
import pytest

from psi4_lpbevvv._scf.estimates import Estimates
from psi4_lpbevvv._scf.part import Electrons, Part
from psi4_lpbevvv._scf.steps import Steps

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
        builds = Estimates(Quartic(1.0), np.eye(2), coarse)
        builds.exact(START)
        estimate, exact = builds.estimate(START + length * STEP), Quartic(1.0)(START + length * STEP)
        assert not builds.is_exact
        return np.array([estimate.energy - exact.energy, np.abs(estimate.fock - exact.fock).max()])

    np.testing.assert_allclose(errors(2e-3) / errors(1e-3), [4.0, 2.0], rtol=1e-2)
    assert errors(1e-3)[1] == pytest.approx(5e-3 * (0.01 if coarse else 1.0), rel=1e-2)


def test_an_estimate_is_replaced_only_beyond_the_tolerance():
    exact = Quartic(1.0)
    builds = Estimates(exact, np.eye(2), Quartic(0.99))
    builds.exact(START)
    builds.estimate(START + 1e-3 * STEP)
    assert not builds.refine(1e-3, np.linalg.norm)
    assert builds.refine(1e-6, np.linalg.norm)
    assert (exact.calls, builds.is_exact) == (2, True)
    assert builds.latest.energy == exact(START + 1e-3 * STEP).energy


def test_a_tolerance_of_zero_is_exact_and_the_same_density_is_built_once():
    exact = Quartic(1.0)
    builds = Estimates(exact, np.eye(2), Quartic(0.99))
    builds.estimate(START)
    assert exact.calls == 0
    assert builds.refine(0.0, np.linalg.norm)
    builds.estimate(START.copy())
    assert (exact.calls, builds.is_exact) == (1, True)


class QuarticPart(Part):
    def __init__(self):
        self.build = Quartic(1.0)

    def estimates(self):
        return Estimates(self.build, coarse=Quartic(0.99))


class Scf:
    is_first = False
    threshold, diis_entries, amends_diis, present_error, present_gap = 1e-6, 2, True, 1.0, 0.5

    def __init__(self):
        self.assembled, self.amended = [], []

    def assemble(self, builds, is_guess):
        self.assembled.append(builds)

    def rotations(self):
        return 100

    def gap(self, is_guess):
        return self.present_gap

    def error(self):
        return self.present_error

    def may_end(self, error, margin):
        return error < self.threshold

    def size(self, fock):
        return np.abs(fock).max()

    def amend_diis(self, change, count):
        self.amended.append(count)


@pytest.mark.parametrize("need", [{"present_error": 0.0}, {"present_gap": 0.001}], ids=["last step", "small gap"])
def test_steps_are_cheap_until_the_scf_needs_an_exact_one_and_then_amend_diis(need):
    part, scf = QuarticPart(), Scf()
    steps = Steps(scf)
    for length in (0.0, 0.01, 0.02):
        assert (part.build.calls, scf.assembled) == (0, [])
        vars(scf).update(need if length == 0.02 else {})
        steps.estimate([part], Electrons(START + length * STEP))
        steps.refine(is_guess=False)
    assert [builds[part].energy for builds in scf.assembled] == [Quartic(1.0)(START + 0.02 * STEP).energy]
    assert scf.amended == [2]
