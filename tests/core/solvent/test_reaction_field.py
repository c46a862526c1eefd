"""The continuum at a fixed density matrix: against Born's formula, differences, and itself with little memory."""

import math

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from models import POOL, quick, seeds, slope
from psi4_lpbevvv._exchange.pairs import overlapping_pairs
from psi4_lpbevvv._gaussians.shells import Basis, Shell
from psi4_lpbevvv._solvent.cavity import Cavity
from psi4_lpbevvv._solvent.integrals import SurfaceIntegrals
from psi4_lpbevvv._solvent.reaction_field import ReactionField
from psi4_lpbevvv._solvent.solvents import BOHR, radii_from, solvent_from

SHELLS = [Shell(0, (4.0, 0.6), (0.5, 0.3)), Shell(1, (0.7,), (0.5,)), Shell(2, (0.9,), (0.6,))]


def field(centres, radii, charges, permittivity=5.0, memory=math.inf):
    cavity, basis = Cavity(centres, np.array(radii)), Basis(centres, [SHELLS] * len(centres))
    integrals = SurfaceIntegrals(overlapping_pairs(basis, 1e-14), cavity, memory, POOL)
    return ReactionField(cavity, integrals, np.array(charges), permittivity, POOL)


def three_atoms(seed):
    random = np.random.default_rng(seed)
    half = random.normal(size=(27, 4))
    return 2.0 * np.eye(3) + random.normal(scale=0.4, size=(3, 3)), 0.1 * half @ half.T, random


@pytest.mark.parametrize(("radius", "permittivity"), [(2.0, 78.0), (5.5, 2.0), (3.0, 1.0)])
def test_a_bare_ion_has_borns_energy(radius, permittivity):
    energy = field(np.zeros((1, 3)), [radius], [2.0], permittivity).energy_and_fock(np.zeros((9, 9)))[0]
    assert energy == pytest.approx(-(1 - 1 / permittivity) * 2.0**2 / (2 * radius), abs=2e-7)


@quick(4)
@given(seeds)
def test_derivatives_equal_differences(seed):
    centres, matrix, random = three_atoms(seed)
    radii, charges, move = [3.0, 2.4, 3.3], [3.0, 1.0, 2.0], random.normal(size=(3, 3))
    change = random.normal(size=matrix.shape)
    change += change.T
    here = field(centres, radii, charges)
    gradient, fock = here.gradient(matrix), here.energy_and_fock(matrix)[1]
    moved = slope(lambda step: field(centres + step * move, radii, charges).energy_and_fock(matrix)[0], 2e-4)
    assert np.vdot(gradient, move) == pytest.approx(moved, abs=1e-7)
    assert_allclose(gradient.sum(axis=0), 0.0, atol=1e-10)
    assert np.vdot(fock, change) == pytest.approx(slope(lambda s: here.energy_and_fock(matrix + s * change)[0], 0.1))
    assert_allclose(here.response(change[None], 5.0)[0], here.energy_and_fock(matrix + change)[1] - fock, atol=1e-10)


@pytest.mark.parametrize("memory", [0.0, 8e5])
def test_integrals_that_do_not_fit_are_computed_again(memory):
    centres, matrix, _ = three_atoms(1)
    whole, lean = (field(centres, [3.0, 2.4, 3.3], [3.0, 1.0, 2.0], memory=most) for most in (math.inf, memory))
    for _ in range(2):
        assert_allclose(lean.energy_and_fock(matrix)[1], whole.energy_and_fock(matrix)[1], atol=1e-12)


@pytest.mark.long
def test_no_step_where_two_spheres_part():
    """Each step of the energy is the integral of its slope, by Simpson's rule."""
    distances, axis, empty = np.linspace(4.4, 6.0, 81), np.array([2, 3, 6]) / 7, np.zeros((18, 18))
    fields = [field(np.outer([0.0, distance], axis), [3.0, 2.4], [1.0, -1.0], 78.0) for distance in distances]
    energies = np.array([one.energy_and_fock(empty)[0] for one in fields])
    slopes = np.array([one.gradient(empty)[1] @ axis for one in fields])
    assert_allclose(np.diff(energies[::2]), 0.02 / 3 * (slopes[:-2:2] + 4 * slopes[1::2] + slopes[2::2]), atol=1e-7)


@pytest.mark.parametrize("name", ["Diethyl Ether", "DIETHYLETHER", "diethyl-ether", "ether"])
def test_names_as_chemists_type_them(name):
    assert solvent_from(name, "", {})[:2] == ("diethyl ether", 4.24)


def test_a_labels_radius_wins_over_its_elements():
    solvent = solvent_from("4", "", radii_from("{'h': 1.2, 'H2': 1.5}"))
    assert_allclose(solvent.radii_of(["H", "H", "O"], ["H", "H2", "O"]) * BOHR, [1.2, 1.5, 1.2 * 1.52])
