"""The five kernels, by direct cubature, against the paper's formulas and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models import KERNELS, cloud, paper_e6, quick, seeds, slope
from psi4_lpbevvv import nonlocal_correlation
from psi4_lpbevvv._nonlocal.model.kernels import c6_coefficient, laplace_transform

each_kernel = pytest.mark.parametrize("kernel", KERNELS)


@each_kernel
@quick(15)
@given(seed=seeds, count=st.sampled_from([1, 7, 256, 257, 800]), b=st.floats(3, 16), beta=st.floats(8, 30))
def test_direct_sum_is_the_papers_double_integral(kernel, seed, count, b, beta):
    arrays, constants = cloud(seed, count), {"b": b, "c": 0.01, "beta": beta, "alpha": 3.0}
    result = nonlocal_correlation(*arrays, kernel, "direct", **constants)
    assert result.e6 == pytest.approx(paper_e6(kernel, *arrays, **constants), rel=1e-11)
    assert result.energy - result.e6 == pytest.approx(3**0.75 / (32 * b**1.5) * arrays[1] @ arrays[2])


@each_kernel
@quick(10)
@given(seed=seeds)
def test_potentials_are_the_derivatives_of_the_papers_energy(kernel, seed):
    points, weights, rho, sigma = cloud(seed)
    change = np.random.default_rng(seed).normal(size=len(rho))
    result = nonlocal_correlation(points, weights, rho, sigma, kernel, "direct", b=5.9)
    compensation = 3**0.75 / (32 * 5.9**1.5)
    by_rho = slope(lambda t: paper_e6(kernel, points, weights, rho * (1 + t * change), sigma), 1e-3)
    by_sigma = slope(lambda t: paper_e6(kernel, points, weights, rho, sigma * (1 + t * change)), 1e-3)
    assert (weights * rho * change) @ (result.v_rho - compensation) == pytest.approx(by_rho, rel=1e-6, abs=1e-15)
    assert (weights * sigma * change) @ result.v_sigma == pytest.approx(by_sigma, rel=1e-6, abs=1e-15)


@pytest.mark.parametrize("kernel", ["vvv_raw", "equal_omega", "rvv10", "vv10"])
def test_compensation_cancels_e6_in_the_uniform_gas(kernel):
    """One probe of no weight at the centre of a uniform sphere: its v_ρ is zero if the energy per electron is."""
    x, w = np.polynomial.legendre.leggauss(200)
    r = 5 * (1 + x) / (1 - x)
    weights = np.append(0.0, 4 * np.pi * r**2 * w * 10 / (1 - x) ** 2)
    points = np.append(0.0, r)[:, None] * [0, 0, 1]
    rho = np.full(len(weights), 0.1)

    def energy(probe):
        return nonlocal_correlation(points, np.append(probe, weights[1:]), rho, 0 * rho, kernel, "direct", b=5.9)

    near = r < 400
    points, weights, rho = (a[np.append(True, near)] for a in (points, weights, rho))
    shell_e6 = (energy(1e6).e6 - energy(-1e6).e6) / 4e6  # Half of the term that is linear in the probe.
    assert shell_e6 / 0.1 == pytest.approx(-(3**0.75) / (32 * 5.9**1.5), rel=1e-3)


@pytest.mark.parametrize(("kernel", "e6"), [("rvv10", -7.823529e-5), ("equal_omega", -7.816088e-5)])
def test_rvv10_is_sabatinis_kernel_and_not_laikovs_first_step(kernel, e6):
    """The first value is Quantum ESPRESSO's kernel. The second is a regression value: rvv10 gave it in version 0.1."""
    result = nonlocal_correlation([[0, 0, 0], [0, 0, 2]], [1, 1], [1, 0.01], [4, 4e-4], kernel, b=6.3)
    assert result.e6 == pytest.approx(e6, abs=1e-11)


@each_kernel
def test_equal_clouds_attract_by_c6(kernel):
    rho, distance = 0.1, 300.0
    eta = rho / (4 * np.pi * rho / 3) ** 0.75
    one = nonlocal_correlation([[0, 0, 0]], [1], [rho], [0], kernel).v_rho[0]
    two = nonlocal_correlation([[0, 0, 0], [0, 0, distance]], [1, 1e9], [rho] * 2, [0, 0], kernel).v_rho[0]
    # η goes as ρ^(1/4), and so the energy as a quarter power of the first cloud's density.
    assert (two - one) * 4 * rho / 1e9 == pytest.approx(-c6_coefficient(eta) / distance**6, rel=2e-3)


@quick(40)
@given(
    mu=st.tuples(st.floats(0.1, 300), st.floats(0.1, 300)),
    omega=st.tuples(st.floats(0.01, 50), st.floats(0.01, 50)),
    s=st.floats(0, 1000),
)
def test_laplace_transform_gives_back_the_vv10_kernel(mu, omega, s):
    arrays = [np.array([value]) for value in (mu[0], omega[0], mu[1], omega[1])]
    total = sum(0.25 * laplace_transform(a, *arrays)[0, 0] * np.exp(-a * s) for a in np.exp(np.arange(-17, 7, 0.25)))
    g1, g2 = omega[0] * (s + mu[0]), omega[1] * (s + mu[1])
    assert total == pytest.approx(-0.75 * (omega[0] * omega[1]) ** 1.5 / (g1 * g2 * (g1 + g2)), rel=1e-8, abs=0)
