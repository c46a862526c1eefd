"""periodic_correlation() against sum rules, sums in real space and finite differences."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import erfc

from models import KERNELS, paper_integrand, quick, seeds, slope
from psi4_lpbevvv import nonlocal_correlation, periodic_correlation
from psi4_lpbevvv._nonlocal.model.kernels import pair_kernel
from psi4_lpbevvv._nonlocal.model.transforms import pair_transform
from psi4_lpbevvv._nonlocal.summation.periodic import lattice

SLANTED = np.array([[5.1, 0.3, -0.2], [1.9, 4.8, 0.4], [-1.2, 1.1, 5.6]])
MESH = (12, 13, 14)
every_kernel = pytest.mark.parametrize("kernel", KERNELS)


def fractions(shape):
    return np.moveaxis(np.indices(shape), 0, -1) / shape


def crystal(seed, cell=SLANTED, shape=MESH):
    """ρ and ∇ρ of a few waves in the exponent, between about 0.002 and 0.5."""
    random = np.random.default_rng(seed)
    orders = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 1]])
    heights, phases = random.uniform(0.4, 0.9, 4), 2 * np.pi * (fractions(shape) @ orders.T + random.uniform(size=4))
    rho = 0.03 * np.exp(np.cos(phases) @ heights)
    return rho, -rho[..., None] * ((np.sin(phases) * heights) @ (2 * np.pi * orders @ np.linalg.inv(cell).T))


def on_crystal(kernel, rho, gradient, cell=SLANTED, **keywords):
    return periodic_correlation(cell, rho, (gradient**2).sum(axis=-1), kernel, **keywords)


@quick(20)
@given(st.floats(0.05, 2.0), st.floats(0.5, 50.0), st.floats(-3.0, 3.0), st.floats(-3.0, 3.0))
def test_transform_of_the_kernel_is_its_radial_integral(wave_number, mu, ln_mu_ratio, ln_omega):
    pair = [np.array([value]) for value in (mu, 1.0, mu * np.exp(ln_mu_ratio), np.exp(ln_omega))]
    scale = pair_kernel(0.0, *pair).item()
    integral = quad(lambda r: r * pair_kernel(r * r, *pair).item() / scale, 0, np.inf, weight="sin", wvar=wave_number)
    assert pair_transform(wave_number, *pair).item() / scale == pytest.approx(
        4 * np.pi * integral[0] / wave_number, rel=1e-6, abs=1e-6
    )


@pytest.mark.parametrize("kernel", [kernel for kernel in KERNELS if kernel != "vvv"])
@pytest.mark.parametrize("b", [5.9, 15.7])
def test_uniform_gas_has_no_nonlocal_energy(kernel, b):
    for rho in np.geomspace(1e-5, 100.0, 29):
        result = periodic_correlation(0.2 * SLANTED, np.full((5, 6, 7), rho), np.zeros((5, 6, 7)), kernel, b=b)
        damping = (rho**2 / (rho**2 + 5e-7**2)) ** 2 if kernel == "vvv_raw" else 1.0
        assert abs(result.energy + result.e6 * (1.0 / damping - 1.0)) < -1e-5 * result.e6, rho


def test_filter_of_vvv_breaks_the_sum_rule_by_a_closed_form():
    rho = 0.003
    mu = 0.5 * 3 ** (2 / 3) * np.pi ** (5 / 6) * 5.9 * rho ** (1 / 6) / np.sqrt(4 * np.pi * rho / 3)
    result = periodic_correlation(SLANTED, np.full(MESH, rho), np.zeros(MESH))
    assert -result.e6 / (result.energy - result.e6) == pytest.approx((mu / (16 + 64 * np.tanh((mu - 16) / 64))) ** 1.5)


@every_kernel
@pytest.mark.long
def test_slanted_cell_equals_a_lattice_sum_of_the_papers_formula(kernel):
    """Pairs fade out around 12 bohr. What that leaves of the kernel is so smooth that its sum is an integral."""
    shape, cell = (6, 6, 7), 0.8 * SLANTED
    rho = 0.2 * crystal(0, cell, shape)[0]
    sigma = 6.0 * crystal(1, cell, shape)[0] * rho**2
    volume, integrand = np.linalg.det(cell), paper_integrand(kernel, rho.ravel(), sigma.ravel())
    points = fractions(shape).reshape(-1, 3)
    offsets = ((points[:, None] - points[None] + 0.5) % 1.0 - 0.5) @ cell

    def near(r):
        return 0.5 * erfc((r - 12.0) / 3.0)

    images = np.array(list(itertools.product(range(-7, 8), repeat=3))) @ cell
    total = quad(lambda r: 4 * np.pi * r**2 / volume * (1.0 - near(r)) * integrand(r**2).sum(), 0.0, np.inf)[0]
    for image in images[np.linalg.norm(images, axis=1) < 21.0]:
        r = np.linalg.norm(offsets + image, axis=-1)
        total += (near(r) * integrand(r**2)).sum()
    assert periodic_correlation(cell, rho, sigma, kernel, b=5.9).e6 == pytest.approx(
        total * (volume / rho.size) ** 2, rel=2e-6
    )


@every_kernel
def test_supercell_and_other_lattice_vectors_give_the_same(kernel):
    rho, gradient = crystal(1, shape=(14, 14, 14))
    one = on_crystal(kernel, rho, gradient)
    six = on_crystal(kernel, np.tile(rho, (2, 1, 3)), np.tile(gradient, (2, 1, 3, 1)), SLANTED * [[2], [1], [3]])
    assert six.energy == pytest.approx(6 * one.energy, rel=1e-11)
    np.testing.assert_allclose(six.v_rho, np.tile(one.v_rho, (2, 1, 3)), atol=1e-13)
    np.testing.assert_allclose(six.strain_derivative, 6 * one.strain_derivative, atol=1e-12)
    change = np.array([[0, 1, 0], [1, -1, 0], [0, 0, 1]])  # Left-handed, too.
    same_points = tuple(np.moveaxis(np.moveaxis(np.indices(rho.shape), 0, -1) @ change % 14, -1, 0))
    other = on_crystal(kernel, rho[same_points], gradient[same_points], change @ SLANTED)
    assert other.e6 == pytest.approx(one.e6, rel=1e-7)


@every_kernel
@pytest.mark.long
def test_molecule_in_a_wide_box_has_its_molecular_energy(kernel):
    side, count = 38.4, 96
    points = (fractions((count,) * 3) - 0.5) * side
    rho, gradient = np.zeros(points.shape[:3]), np.zeros(points.shape)
    for centre, electrons, exponent in (((0.1, 0.0, 1.1), 5.0, 0.6), ((0.0, 0.2, -1.2), 3.0, 0.45)):
        atom = electrons * (exponent / np.pi) ** 1.5 * np.exp(-exponent * ((points - centre) ** 2).sum(axis=-1))
        rho, gradient = rho + atom, gradient - 2 * exponent * atom[..., None] * (points - centre)
    sigma, inside = (gradient**2).sum(axis=-1), rho > 1e-8
    weights = np.full(inside.sum(), (side / count) ** 3)
    molecule = nonlocal_correlation(points[inside], weights, rho[inside], sigma[inside], kernel, "direct")
    assert periodic_correlation(side * np.eye(3), rho, sigma, kernel).e6 == pytest.approx(molecule.e6, abs=5e-7)


@every_kernel
@quick(3)
@given(seeds)
def test_potential_is_the_derivative_of_the_energy(kernel, seed):
    (rho, gradient), random = crystal(seed), np.random.default_rng(seed)
    sigma, weight = (gradient**2).sum(axis=-1), np.linalg.det(SLANTED) / rho.size
    in_rho, in_sigma = (values * random.uniform(0.0, 1.0, MESH) for values in (rho, sigma))
    result = periodic_correlation(SLANTED, rho, sigma, kernel)
    by_rho = slope(lambda t: periodic_correlation(SLANTED, rho + t * in_rho, sigma, kernel).energy, 1e-3)
    by_sigma = slope(lambda t: periodic_correlation(SLANTED, rho, sigma + t * in_sigma, kernel).energy, 1e-3)
    assert weight * np.vdot(result.v_rho, in_rho) == pytest.approx(by_rho, rel=1e-7, abs=1e-11)
    assert weight * np.vdot(result.v_sigma, in_sigma) == pytest.approx(by_sigma, rel=1e-7, abs=1e-11)


@every_kernel
@quick(3)
@given(seeds)
def test_stress_by_the_formula_in_the_docs_is_the_derivative_in_a_strain(kernel, seed):
    (rho, gradient), strain = crystal(seed), np.random.default_rng(seed).normal(size=(3, 3))
    volume, result = np.linalg.det(SLANTED), on_crystal(kernel, rho, gradient)
    dilution = (rho * result.v_rho + 2 * (gradient**2).sum(axis=-1) * result.v_sigma).mean()
    turning = 2 * np.einsum("ijk,ijka,ijkb->ab", result.v_sigma, gradient, gradient) / rho.size
    stress = result.strain_derivative / volume - dilution * np.eye(3) - turning

    def energy(step):
        stretch = np.eye(3) + step * strain
        values = (part / np.linalg.det(stretch) for part in crystal(seed, SLANTED @ stretch))
        return on_crystal(kernel, *values, SLANTED @ stretch).energy

    assert volume * np.vdot(stress, strain) == pytest.approx(slope(energy, 5e-4), rel=1e-6, abs=1e-9)


@every_kernel
def test_threads_types_and_vacuum(kernel):
    rho, gradient = crystal(2)
    rho[:3], rho[3] = 0.0, -1e-9
    sigma = (gradient**2).sum(axis=-1).astype(np.float32)
    one = periodic_correlation(SLANTED, rho, sigma.astype(float), kernel, threads=1)
    three = periodic_correlation(SLANTED.tolist(), np.asfortranarray(rho), sigma, kernel.upper(), threads=3)
    np.testing.assert_allclose(three.v_rho, one.v_rho, atol=1e-14)
    assert not one.v_sigma[:4].any()
    assert periodic_correlation(SLANTED, 0.0 * rho, 0.0 * rho, kernel).energy == 0.0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cell": [[1, 0, 0], [0, 1, 0], [1, 1, 0]]}, "singular"),
        ({"cell": np.zeros((3, 3))}, "singular"),
        ({"cell": np.ones(3)}, r"shape \(3, 3\)"),
        ({"cell": np.full((3, 3), np.nan)}, "cell has NaN"),
        ({"cell": 53 * SLANTED}, "too coarse .* 271 x 275 x 310 points"),
        ({"cell": 53 * SLANTED, "kernel": "rvv10"}, "too coarse"),
        ({"rho": np.full(MESH, 1e4), "kernel": "vv10"}, "too coarse"),
        ({"b": 1e4, "kernel": "rvv10", "rho": np.full(MESH, 0.1), "cell": 50 * SLANTED}, "tabulated"),
        ({"rho": np.ones(5)}, "rho must have the shape"),
        ({"rho": np.ones((0, 2, 2))}, "rho must have the shape"),
        ({"rho": -np.ones(MESH)}, "cannot be negative"),
        ({"rho": np.ones(MESH, dtype=complex)}, "real numbers"),
        ({"sigma": np.ones((2, 2, 2))}, "sigma must have the shape"),
        ({"kernel": "vdw-df"}, "Unknown kernel"),
        ({"b": 0}, "b must be"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        periodic_correlation(**{"cell": SLANTED, "rho": np.full(MESH, 0.01), "sigma": np.zeros(MESH), **change})


@pytest.mark.parametrize("kernel", ["vvv", "vv10"])
def test_mesh_that_does_not_fit_is_refused(kernel, monkeypatch):
    monkeypatch.setattr(lattice, "available_bytes", lambda: 1e5)
    with pytest.raises(MemoryError, match="MiB are free"):
        on_crystal(kernel, *crystal(0))
