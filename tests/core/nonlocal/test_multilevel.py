"""The multilevel summation (algorithm="fmm") against the direct one."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from models import KERNELS, cloud, promolecule, quick, seeds, slope
from psi4_lpbevvv import nonlocal_correlation
from psi4_lpbevvv._nonlocal.summation import choice
from psi4_lpbevvv._nonlocal.summation.multilevel import MultilevelSum

ANGSTROM = 1.8897261
RING = [(2.6 * np.cos(a), 2.6 * np.sin(a), 0.3 * (-1) ** i) for i, a in enumerate(np.arange(6) * np.pi / 3)]
SHAPES = {
    "30 atoms": [(x, y, z + 4.5 * layer) for x, y, z in RING for layer in range(5)],
    "diagonal chain": [(2.9 * i, 2.7 * i, 2.5 * i + i % 2) for i in range(32)],
    "bent chain": [(2.6 * i, 2.5 * abs(i - 15), 2.4 * min(i, 20) + i % 2) for i in range(32)],
    "sheet": [(12.0 * i, 12.1 * j, 0.0) for i in range(6) for j in range(6)],
    "far apart": [(x + 1000 * ANGSTROM * k, y - 400 * k, z) for x, y, z in RING for k in range(2)],
}


@pytest.fixture(scope="module")
def ring():
    return promolecule(RING, radial=30, degree=17)


def both(arrays, kernel="vvv", **options):
    return [nonlocal_correlation(*arrays, kernel, algorithm, **options) for algorithm in ("fmm", "direct")]


@pytest.mark.parametrize("kernel", KERNELS)
def test_energy_and_potentials_match_direct(ring, kernel):
    fast, exact = both(ring, kernel)
    _, weights, rho, sigma = ring
    assert fast.e6 == pytest.approx(exact.e6, abs=1e-7)
    assert np.abs(weights * rho) @ np.abs(fast.v_rho - exact.v_rho) < 3e-6
    assert np.abs(weights * sigma) @ np.abs(fast.v_sigma - exact.v_sigma) < 3e-6


@pytest.mark.parametrize("shape", SHAPES)
def test_any_shape_matches_direct(shape):
    fast, exact = both(promolecule(SHAPES[shape], radial=20, degree=11))
    assert fast.e6 == pytest.approx(exact.e6, **({"abs": 1e-7} if len(SHAPES[shape]) <= 30 else {"rel": 1e-6}))


@pytest.mark.parametrize(("b", "c"), [(3.7, 0.0093), (15.7, 0.0093), (5.0, 0.1)])
def test_vv10_with_other_parameters(ring, b, c):
    fast, exact = both(ring, "vv10", b=b, c=c)
    assert fast.e6 == pytest.approx(exact.e6, abs=3e-7)


def test_crowded_cores_get_a_finer_mesh_and_the_same_accuracy(monkeypatch):
    refinements = []
    monkeypatch.setattr(choice, "MultilevelSum", lambda *given: refinements.append(given[5:]) or MultilevelSum(*given))
    fast, exact = both(promolecule(RING[:2], radial=250, degree=17), "rvv10")
    assert refinements[-1] > (1.0,)
    assert fast.e6 == pytest.approx(exact.e6, abs=1e-7)


@pytest.mark.parametrize(("b", "c"), [(0.5, 0.0093), (0.07, 0.7), (6.0, 1e-6)])
def test_kernel_too_narrow_for_the_mesh_is_summed_directly(b, c):
    fast, exact = both(cloud(0), "vv10", b=b, c=c)
    assert fast.e6 == pytest.approx(exact.e6, rel=1e-13)


@pytest.mark.parametrize("kernel", ["vvv", "vv10"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8])
def test_error_follows_the_tolerance(ring, kernel, tolerance):
    fast, exact = both(ring, kernel, tolerance=tolerance)
    assert fast.e6 == pytest.approx(exact.e6, abs=tolerance)


@quick(15)
@given(seed=seeds, size=st.sampled_from([0.1, 5.0, 60.0, 5e4]), beta=st.floats(6, 40))
def test_scattered_points(seed, size, beta):
    """A lone point shows the error of the kernel itself, which a smooth density averages away."""
    fast, exact = both(cloud(seed, 12, size), beta=beta)
    assert fast.e6 == pytest.approx(exact.e6, rel=1e-4)


@quick(6)
@given(seed=seeds)
def test_moving_and_turning_the_points_changes_nothing(ring, seed):
    random = np.random.default_rng(seed)
    moved = Rotation.from_rotvec(random.normal(size=3)).apply(np.array(ring[0])) + random.normal(size=3) * 300
    before, after = (nonlocal_correlation(points, *ring[1:], algorithm="fmm").e6 for points in (ring[0], moved))
    assert after == pytest.approx(before, abs=1e-7)


@pytest.mark.parametrize("kernel", ["vvv", "vv10"])
def test_potential_is_the_exact_derivative_even_when_the_mesh_is_crude(kernel):
    points, weights, rho, sigma = promolecule(SHAPES["diagonal chain"][::4], radial=10, degree=7)
    change = rho * np.random.default_rng(0).normal(size=len(rho))

    def run(t):
        return nonlocal_correlation(points, weights, rho + t * change, sigma, kernel, "fmm", tolerance=1e-3)

    assert (weights * change) @ run(0).v_rho == pytest.approx(slope(lambda t: run(t).energy, 1e-5), abs=1e-10)


@pytest.mark.parametrize("kernel", ["vvv", "vv10"])
@pytest.mark.parametrize("distance", [30, 100])
def test_tail_is_never_cut(kernel, distance):
    """The potential that a fragment of weightless probes feels from a heavy one far away."""
    points, weights, rho, sigma = promolecule(RING[:2], radial=12, degree=7)
    apart = np.vstack([points, points + distance * ANGSTROM * np.array([0.6, 0.0, 0.8])])
    arrays = apart, np.append(weights, 0 * weights), np.tile(rho, 2), np.tile(sigma, 2)
    valence = np.append(0 * rho, (rho > 1e-3) & (rho < 1)) > 0
    fast, exact = (result.v_sigma[valence] for result in both(arrays, kernel))
    np.testing.assert_allclose(fast, exact, rtol=0.01)


def test_distant_fragments_need_no_more_memory_than_close_ones():
    peaks = []
    for centres in (SHAPES["30 atoms"][:12], SHAPES["far apart"]):
        arrays = promolecule(centres)
        nonlocal_correlation(*arrays, algorithm="fmm")
        tracemalloc.start()
        nonlocal_correlation(*arrays, algorithm="fmm", threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


@pytest.mark.parametrize("kernel", ["vvv", "vv10"])
@pytest.mark.parametrize("algorithm", ["fmm", "direct"])
def test_thread_count_changes_only_the_rounding(ring, kernel, algorithm):
    one, three = (nonlocal_correlation(*ring, kernel, algorithm, threads=threads) for threads in (1, 3))
    assert three.e6 == pytest.approx(one.e6, rel=1e-13)
