"""Three-centre integrals and the gradient of the fitted energy against closed forms and differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf, hyp1f1

from psi4_lpbevvv._exchange import boys
from psi4_lpbevvv._exchange.direct import DirectIntegrals
from psi4_lpbevvv._exchange.fitted import Exchange, TensorLayout
from psi4_lpbevvv._exchange.gradient import gradient
from psi4_lpbevvv._exchange.lanes import LANES
from psi4_lpbevvv._exchange.pairs import overlapping_pairs
from psi4_lpbevvv._exchange.room import Room
from psi4_lpbevvv._exchange.three_centre import FittingSide, add_integrals
from psi4_lpbevvv._gaussians.hermite import DEGREES
from psi4_lpbevvv._gaussians.shells import Basis, Shell
from psi4_lpbevvv._support.threads import ThreadPool

seeded = settings(derandomize=True, deadline=None, max_examples=20)
exponents = st.floats(-2.0, 3.0).map(lambda power: 10.0**power)


@seeded
@given(st.integers(0, DEGREES - 1), st.floats(0.0, 300.0))
def test_boys_function(top, largest):
    work, out, x = np.zeros(boys.WORK), np.zeros(DEGREES * LANES), largest * np.linspace(0.0, 1.0, LANES) ** 2
    work[boys.ARGUMENT : boys.ARGUMENT + LANES] = x
    boys.fill_boys(top, boys.taylor_table(), work, out)
    n = np.arange(top + 1)[:, None]
    np.testing.assert_allclose(
        out.reshape(-1, LANES)[: top + 1], hyp1f1(n + 0.5, n + 1.5, -x) / (2 * n + 1), rtol=1e-10
    )


@seeded
@given(exponents, exponents, st.floats(0.01, 20.0), st.floats(0.05, 2.0))
def test_two_gaussian_charges_repel_as_an_error_function(a, q, distance, omega):
    def on_atom(shell, z):
        return Basis(np.array([[0.0, 0.0, z]]), [[shell]])

    orbital, unit_charge = on_atom(Shell.primitive(0, a), 0.0), on_atom(Shell(0, (q,), ((q / np.pi) ** 1.5,)), distance)
    found, operators = np.zeros((2, 1, 1)), np.array([0.0, omega**-2])
    add_integrals(overlapping_pairs(orbital, 0.0), 0, 1, FittingSide.of(unit_charge), operators, found)
    np.testing.assert_allclose(
        found.ravel(), erf(distance / np.sqrt(0.5 / a + 1.0 / q + operators)) / distance, rtol=1e-12
    )


@settings(seeded, max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(0.0, 0.0, 0.0), (0.25, 0.0, 0.0), (0.0, 1.0, 0.4), (0.2, 0.8, 0.3)]),
    st.sampled_from([(2,), (3, 1), (1, 0)]),
    st.booleans(),
    st.sampled_from([1e-12, 1e-3]),
)
def test_gradient_is_the_derivative_even_if_eigenvalues_are_dropped(seed, shares, counts, pure, condition):
    random = np.random.default_rng(seed)
    centres, direction = 1.2 * random.normal(size=(2, 3, 3))

    def shells(momenta):
        return [[Shell(l, (*random.uniform(0.3, 3.0, 2),), (0.7, 0.4)) for l in momenta] for _ in centres]

    orbital, fitting = shells([0, 1, 2]), shells([0, 0, 1, 2, 3])
    orbitals = [0.2 * random.normal(size=(Basis(centres, orbital, pure).size, count)) for count in counts]

    def integrals(length):
        bases = (Basis(centres + length * direction, atoms, pure) for atoms in (orbital, fitting))
        layout = TensorLayout(*bases, Exchange(*shares), 1e-14, max(counts))
        return DirectIntegrals(layout, Room.within(layout, seed % 2 * 2**30, 2), condition, ThreadPool(2))

    def energy(length):
        fitted, occupation = integrals(length), 2.0 / len(counts)
        coulomb, exchange = np.array([fitted.of_orbitals(own) for own in orbitals])[:, :, 0].swapaxes(0, 1)
        densities = np.array([own @ own.T for own in orbitals])
        return 0.5 * occupation * np.vdot(densities, occupation * coulomb.sum(axis=0) - exchange)

    slope = (energy(1e-5) - energy(-1e-5)) / 2e-5
    assert np.vdot(gradient(integrals(0.0), orbitals), direction) == pytest.approx(slope, rel=1e-6, abs=1e-7)
