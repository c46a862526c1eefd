"""Fitted J and K, and their gradient, against NumPy's contractions of integrals in closed form over s functions."""

import numpy as np
import pytest
from scipy.special import hyp1f1

from psi4_lpbevvv._exchange import stored
from psi4_lpbevvv._exchange.direct import DirectIntegrals
from psi4_lpbevvv._exchange.fitted import Exchange, TensorLayout
from psi4_lpbevvv._exchange.gradient import bytes_needed as two_electron_bytes
from psi4_lpbevvv._exchange.gradient import gradient
from psi4_lpbevvv._exchange.room import Room
from psi4_lpbevvv._gaussians.shells import Basis, Shell
from psi4_lpbevvv._support.threads import ThreadPool

# More than one panel of functions, and more than two blocks of fitting functions, with the last ones not full.
CENTRES = 1.5 * np.random.default_rng(0).normal(size=(6, 3))
ORBITAL, FITTING = np.array([0.3, 1.0, 4.0]), 0.2 * 3.0 ** np.arange(7)
SIZE = len(CENTRES) * len(ORBITAL)
EXCHANGES = {
    "none": Exchange(0.0, 0.0, 0.0),
    "global": Exchange(0.25, 0.0, 0.0),
    "long-range": Exchange(0.0, 1.0, 0.4),
    "both": Exchange(0.2, 0.8, 0.3),
}
each_exchange = pytest.mark.parametrize("exchange", EXCHANGES.values(), ids=EXCHANGES)
each_condition = pytest.mark.parametrize("condition", [1e-12, 1e-4], ids=["whole metric", "dropped eigenvalues"])


each_way = pytest.mark.parametrize("way", ["stored", "on disk", "kept", "partly kept", "leanest"])


def ours(exchange, condition=1e-12, way="stored"):
    def basis(exponents):
        return Basis(CENTRES, [[Shell(0, (float(a),), (float(a),)) for a in exponents]] * len(CENTRES))

    layout = TensorLayout(basis(ORBITAL), basis(FITTING), exchange, 1e-16, 7)
    if way in ("stored", "on disk") and exchange.exists:
        return stored.StoredIntegrals(layout, condition, ThreadPool(2), on_disk=int(way == "on disk"))
    room = Room.within(layout, 0 if way == "leanest" else 2**30, 2)
    if way == "leanest":
        room = room._replace(halves=layout.tensors)
    if way == "partly kept":
        room = room._replace(columns=16, halves=6, kept_blocks=2)
    return DirectIntegrals(layout, room, condition, ThreadPool(2))


def repulsion(p, at_p, q, at_q, omega=np.inf):
    """Between exp(−p|r − P|²) and exp(−q|r − Q|²), for the operator erf(ωr)/r. The last axis is that of q."""
    p, squared = p[..., None], ((at_p[..., None, :] - at_q) ** 2).sum(axis=-1)
    reduced = 1.0 / (1.0 / p + 1.0 / q + omega**-2)
    return 2.0 * np.pi**2.5 / (p * q) ** 1.5 * np.sqrt(reduced) * hyp1f1(0.5, 1.5, -reduced * squared)


def four_centre(exchange, condition, centres=CENTRES, is_robust=False):
    """The fitted (μν|λσ) of Coulomb, and those of the functional's exchange. Each function is a exp(−ar²)."""
    a, q = (np.tile(exponents, len(centres)) for exponents in (ORBITAL, FITTING))
    at_a, at_q = (np.repeat(centres, len(exponents), axis=0) for exponents in (ORBITAL, FITTING))
    p, weighted = a[:, None] + a, a[:, None] * at_a
    at_p = (weighted[:, None] + weighted) / p[..., None]
    factor = np.outer(a, a) * np.exp(-np.outer(a, a) / p * ((at_a[:, None] - at_a) ** 2).sum(axis=-1))
    full, long = (factor[..., None] * q * repulsion(p, at_p, q, at_q, w) for w in (np.inf, exchange.omega or np.inf))
    values, vectors = np.linalg.eigh(np.outer(q, q) * repulsion(q, at_q, q, at_q))
    kept = values > condition * values[-1]
    assert kept.all() == (condition < 1e-6)
    root = vectors[:, kept] / np.sqrt(values[kept])
    fitted, mixed = full @ root, (exchange.alpha * full + exchange.beta * long) @ root
    if is_robust:  # The fitted densities themselves repel through erf(ωr)/r.
        long_range = root.T @ (np.outer(q, q) * repulsion(q, at_q, q, at_q, exchange.omega or np.inf)) @ root
        mixed = exchange.alpha * fitted + exchange.beta * fitted @ long_range
    one_sided = np.tensordot(fitted, mixed, (2, 2))
    return np.tensordot(fitted, fitted, (2, 2)), 0.5 * (one_sided + one_sided.transpose(2, 3, 0, 1))


def expected_matrices(integrals, densities):
    return np.einsum("mnls,tls->tmn", integrals[0], densities), np.einsum("mlns,tls->tmn", integrals[1], densities)


@each_exchange
@each_condition
@each_way
def test_coulomb_and_exchange(exchange, condition, way):
    left, *rights = 0.2 * np.random.default_rng(1).normal(size=(4, SIZE, 7))
    fitted, integrals, rights = (
        ours(exchange, condition, way),
        four_centre(exchange, condition),
        np.array(rights),
    )
    expected = expected_matrices(integrals, (left @ left.T)[None])
    np.testing.assert_allclose(fitted.of_orbitals(left), expected, rtol=0, atol=1e-10)
    expected = expected_matrices(integrals, left @ rights.swapaxes(1, 2))
    np.testing.assert_allclose(fitted.of_orbitals(left, rights), expected, rtol=0, atol=1e-10)


def test_response_has_each_spin_of_each_trial():
    random, integrals = np.random.default_rng(2), four_centre(EXCHANGES["both"], 1e-12)
    occupied, changes = 0.2 * random.normal(size=(SIZE, 2, 4)), 0.2 * random.normal(size=(SIZE, 3, 2, 4))
    found = np.array(ours(EXCHANGES["both"]).matrices(occupied, changes))
    for spin in range(2):
        densities = np.einsum("mi,nti->tmn", occupied[:, spin], changes[:, :, spin])
        np.testing.assert_allclose(found[:, :, spin], expected_matrices(integrals, densities), rtol=0, atol=1e-10)


@each_exchange
@each_condition
@pytest.mark.parametrize("counts", [(3,), (3, 2), (1, 0)], ids=["closed shell", "open shell", "one electron"])
@pytest.mark.parametrize("way", ["stored", "on disk", "partly kept", "leanest"])
def test_gradient_is_the_slope_of_numpys_energy(exchange, condition, counts, way):
    memory = 0 if way == "leanest" else np.inf
    random, occupation = np.random.default_rng(3), 2.0 / len(counts)
    orbitals, direction = [0.2 * random.normal(size=(SIZE, count)) for count in counts], random.normal(size=(6, 3))
    densities = np.array([own @ own.T for own in orbitals])

    def energy(length):
        j, k = expected_matrices(four_centre(exchange, condition, CENTRES + length * direction), densities)
        return 0.5 * occupation * np.vdot(densities, occupation * j.sum(axis=0) - k)

    found = gradient(ours(exchange, condition, way), orbitals, memory)
    assert np.vdot(found, direction) == pytest.approx((energy(1e-5) - energy(-1e-5)) / 2e-5, rel=1e-6, abs=1e-7)
    assert np.abs(found.sum(axis=0)).max() < 1e-10


@pytest.mark.parametrize("name", ["global", "long-range", "both"])
@each_condition
@pytest.mark.parametrize("way", ["kept", "leanest"])
def test_cheaper_forms_of_exchange(name, condition, way):
    exchange, orbitals = EXCHANGES[name], 0.2 * np.random.default_rng(4).normal(size=(SIZE, 5))
    direct, density = ours(exchange, condition, way), (orbitals @ orbitals.T)[None]
    exact, robust = (
        expected_matrices(four_centre(exchange, condition, is_robust=kind), density)[1][0] for kind in (0, 1)
    )
    np.testing.assert_allclose(direct.exchange_on_occupied(orbitals, False), exact @ orbitals, rtol=0, atol=1e-10)
    tolerance = 5e-6 * np.abs(robust).max()
    np.testing.assert_allclose(direct.exchange_on_occupied(orbitals, True), robust @ orbitals, rtol=0, atol=tolerance)
    np.testing.assert_allclose(direct.exchange(orbitals, is_rough=True), robust, rtol=0, atol=tolerance)
    coulomb = expected_matrices(four_centre(exchange, condition), 2.0 * density)[0]
    for build in (lambda: direct.exchange(orbitals, True), lambda: direct.exchange_on_occupied(orbitals, True)):
        np.testing.assert_allclose(direct.with_coulomb(2.0 * density, build)[0], coulomb, rtol=0, atol=1e-10)


def test_least_memory_grows_as_the_square_of_the_size():
    def least(atoms):
        centres = 2.0 * np.indices((atoms // 4, 2, 2)).reshape(3, -1).T.copy()
        shells = [[Shell.primitive(l, exponent) for l in (0, 1) for exponent in (0.01, 1.0)]] * atoms
        layout = TensorLayout(
            Basis(centres, shells), Basis(centres, [3 * own for own in shells]), EXCHANGES["both"], 0.0, 3 * atoms
        )
        return np.array([Room.within(layout, 0, 2).bytes_needed, two_electron_bytes(layout, [3 * atoms], 2)])

    assert (least(128) / least(64) < 4.1).all()
