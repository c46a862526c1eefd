"""The semilocal kernel against the second derivative of a model meta-GGA's energy, on plain arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psi4_lpbevvv._gaussians.shells import Basis, Shell
from psi4_lpbevvv._grid.blocks import blocked
from psi4_lpbevvv._semilocal.functional import META_GGA, SemilocalFunctional
from psi4_lpbevvv._semilocal.kernel import Limits, SemilocalKernel
from psi4_lpbevvv._semilocal.second_derivatives import second_derivatives
from psi4_lpbevvv._support.threads import ThreadPool

CENTRES, EXPONENTS = np.array([[0.0, 0.0, 0.0], [0.4, 0.3, 1.3], [-0.9, 0.5, 0.2]]), (1.3, 0.4)
BASIS = Basis(CENTRES, [[Shell(0, (exponent,), (1.0,)) for exponent in EXPONENTS]] * 3)
TINY = 1e-30


def model(rho_a, rho_b, sigma_aa, sigma_ab, sigma_bb, tau_a, tau_b):
    """As in SCAN, exchange depends on (τ − τ_W)/τ_uniform of each spin, and correlation on that of their sum."""
    rho, sigma = rho_a + rho_b, sigma_aa + 2.0 * sigma_ab + sigma_bb
    energy = -rho_a * rho_b * (tau_a + tau_b + rho) / (rho**2 + sigma + tau_a + tau_b)
    energy = energy - 0.1 * rho ** (4 / 3) / (1.0 + (tau_a + tau_b - sigma / (8.0 * rho)) / (2.9 * rho ** (5 / 3))) ** 2
    for own, square, tau in ((rho_a, sigma_aa, tau_a), (rho_b, sigma_bb, tau_b)):
        alpha, reduced = (tau - square / (8.0 * own)) / (4.5 * own ** (5 / 3)), square / (60.0 * own ** (8 / 3))
        energy = energy - own ** (4 / 3) * (1.0 + 0.2 / (1.0 + alpha) ** 2 + reduced / (1.0 + reduced))
    return energy


def evaluate(variables, out):
    """First derivatives by complex steps, which are exact."""
    for row in range(len(variables)):
        moved = variables.astype(complex)
        moved[row] += TINY * 1j * np.abs(variables).max(axis=0)
        if len(moved) == 3:
            moved = moved[[0, 0, 1, 1, 1, 2, 2]] * np.array([2, 2, 1, 1, 1, 2, 2])[:, None] / 4.0
        out[1 + row] = model(*moved).imag / (TINY * np.abs(variables).max(axis=0))


def energy_density(density):
    (rho_a, *slope_a, tau_a), (rho_b, *slope_b, tau_b) = density
    sigmas = (
        sum(x * y for x, y in zip(*pair, strict=True)) for pair in ([slope_a] * 2, (slope_a, slope_b), [slope_b] * 2)
    )
    return model(rho_a, rho_b, *sigmas, tau_a, tau_b)


def transition_density(points, left, right):
    """(spin, 5, point), of orbitals (function, spin, orbital)."""
    offsets = np.repeat(points[None] - CENTRES[:, :, None], 2, axis=0)
    exponents = np.tile(EXPONENTS, 3)[:, None]
    values = np.exp(-exponents * (offsets**2).sum(axis=1))
    functions = np.concatenate([values[:, None], -2.0 * (exponents * values)[:, None] * offsets], axis=1)
    a, b = (np.einsum("fsi,fcp->scip", orbitals, functions) for orbitals in (left, right))
    slope, tau = a[:, :1] * b[:, 1:] + a[:, 1:] * b[:, :1], 0.5 * (a[:, 1:] * b[:, 1:]).sum(axis=1, keepdims=True)
    return np.concatenate([a[:, :1] * b[:, :1], slope, tau], axis=1).sum(axis=2)


@pytest.mark.parametrize("kind", ["singlet", "triplet", "unrestricted"])
@settings(max_examples=4, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), trials=st.sampled_from([1, 50]), threads=st.sampled_from([1, 2]))
def test_kernel_is_the_second_derivative_of_the_energy(kind, seed, trials, threads):
    random, spins = np.random.default_rng(seed), 2 if kind == "unrestricted" else 1
    grid = blocked(random.uniform(-1.5, 1.5, size=(3, 2500)), random.uniform(size=2500), ThreadPool(1))[0]
    occupied, changes = random.normal(size=(6, spins, 3)), random.normal(size=(6, trials, spins, 3))
    functional = SemilocalFunctional(META_GGA, 1 if kind == "singlet" else 2, lambda _points: evaluate)
    kernel = SemilocalKernel(BASIS, grid, occupied, functional, Limits(1e-12, 0.0, 5e5), ThreadPool(threads))
    applied, other = kernel.applied(changes), random.normal(size=occupied.shape)

    def of_both_spins(orbitals, sign):
        density = transition_density(grid.points, occupied, orbitals)
        return density if spins == 2 else np.concatenate([density, sign * density])

    sign, step = -1.0 if kind == "triplet" else 1.0, 1e-6
    centre, one, two = of_both_spins(occupied, 1.0), of_both_spins(changes[:, -1], sign), of_both_spins(other, sign)
    ahead, behind = (grid.weights @ energy_density(centre + s * one + TINY * 1j * two).imag for s in (step, -step))
    expected = (ahead - behind) / (2.0 * step * TINY) / (1.0 if spins == 2 else 4.0)
    assert np.vdot(applied[:, -1], other) == pytest.approx(expected, rel=1e-5)
    whole = kernel.applied(changes, np.repeat(np.eye(6)[:, None], spins, axis=1))
    assert np.einsum("ftsg,gsi->ftsi", whole, occupied) == pytest.approx(applied, abs=1e-9 * np.abs(applied).max())


@pytest.mark.parametrize("rho", [1.0, 1e-4, 1e-8])
def test_tail_of_one_orbital(rho):
    """There τ = τ_W is far above τ_uniform, and stays so under a rotation: the large terms must cancel."""
    psi, chi = np.sqrt(rho) * np.array([1.0, -1.0, 0.3, 0.0]), np.sqrt(rho) * np.array([0.7, 0.2, 0.5, -0.4])

    def product(a, b):
        return np.array([a[0] * b[0], *(a[0] * b[1:] + a[1:] * b[0]), 0.5 * a[1:] @ b[1:]])[:, None]

    density, change = np.array([product(psi, psi)] * 2), np.array([product(psi, chi)] * 2)
    found = np.einsum("sap,satbp,tbp->", change, second_derivatives(evaluate, META_GGA, density), change)
    step = 1e-4 * rho ** (1 / 3)
    ahead, behind = (energy_density(density + (s + TINY * 1j) * change).imag[0] / TINY for s in (step, -step))
    assert found == pytest.approx((ahead - behind) / (2.0 * step), rel=1e-3)


def test_a_threshold_within_the_steps_leaves_no_spike():
    def cut_off(variables, out):
        out[1] = np.where(variables[0] > 1.0, variables[0] ** 2, 0.0)

    density = np.zeros((1, 5, 200))
    density[0, 0] = np.linspace(1.0 - 1e-4, 1.0 + 1e-4, 200)
    found = second_derivatives(cut_off, 0, density)[0, 0, 0, 0]
    assert found.max() == pytest.approx(2.0, abs=1e-3)
