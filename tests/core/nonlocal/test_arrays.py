"""What nonlocal_correlation() accepts and refuses."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given

from models import KERNELS, cloud, paper_e6, promolecule, quick, seeds, slope
from psi4_lpbevvv import nonlocal_correlation, periodic_correlation

NAMES = ("points", "weights", "rho", "sigma")
GOOD = dict(zip(NAMES, cloud(0, 20), strict=True))
each_algorithm = pytest.mark.parametrize("algorithm", ["direct", "fmm"])
WAVE = 0.05 + 0.02 * np.cos(2 * np.pi * np.indices((10, 10, 10))[0] / 10)
each_function = pytest.mark.parametrize(
    "function",
    [partial(nonlocal_correlation, **GOOD), partial(periodic_correlation, 4.0 * np.eye(3), WAVE, WAVE**2)],
    ids=["molecule", "cell"],
)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@each_algorithm
@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, np.float32, np.asfortranarray, lambda a: np.repeat(a, 2, axis=0)[::2], read_only],
    ids=["lists", "float32", "Fortran order", "strided", "read-only"],
)
def test_any_kind_of_array_works(algorithm, convert):
    result = nonlocal_correlation(*map(convert, GOOD.values()), "VVV", algorithm.upper())
    assert result.e6 == pytest.approx(paper_e6("vvv", **GOOD), rel=2e-5)


@each_algorithm
@pytest.mark.parametrize("kernel", KERNELS)
def test_empty_points_add_nothing(algorithm, kernel):
    empty = np.zeros((4, 3)), np.ones(4), [0.0, -1e-9, 1e-300, 1e-9], [0.0, 1e-12, -1e-20, 0.0]
    padded = [np.concatenate([good, extra]) for good, extra in zip(GOOD.values(), empty, strict=True)]
    result = nonlocal_correlation(*padded, kernel, algorithm)
    assert result.e6 == pytest.approx(nonlocal_correlation(**GOOD, kernel=kernel, algorithm=algorithm).e6, rel=1e-13)
    assert np.isfinite(result.v_rho).all()
    assert not result.v_sigma[-4:].any()
    for nothing in (empty, ([], [], [], []), (np.zeros((0, 3)), [], [], [])):
        result = nonlocal_correlation(*nothing, kernel, algorithm)
        assert result.e6 == 0.0
        assert result.v_rho.shape == result.v_sigma.shape == (len(nothing[1]),)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a: a * np.nan, "NaN or infinite"),
        (lambda a: a * np.inf, "NaN or infinite"),
        (lambda a: a * 1e60, "the limit is"),
        (lambda a: a[None], "shape"),
        (lambda a: a * 1j, "real numbers"),
        (lambda a: ["x"] * len(a), "real numbers"),
        (lambda a: [[1.0], [1.0, 2.0]], "real numbers"),
        (lambda a: None, "real numbers"),
    ],
)
def test_bad_arrays_are_named(name, spoil, message):
    with pytest.raises(ValueError, match=f"{name} .*{message}"):
        nonlocal_correlation(**{**GOOD, name: spoil(GOOD[name])})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": GOOD["points"].T}, r"\(n, 3\)"),
        ({"rho": GOOD["rho"][1:]}, "one for each point"),
        ({"rho": -GOOD["rho"]}, "cannot be negative"),
        ({"kernel": "vdw-df"}, "Unknown kernel"),
        ({"algorithm": "fft"}, "Unknown algorithm"),
        ({"algorithm": "df"}, "needs atoms and a basis"),
        ({"algorithm": "df", "kernel": "vv10"}, "separable"),
        ({"b": 0}, "b must be a positive"),
        ({"c": -1}, "c must be a positive"),
        ({"beta": np.nan}, "beta must be a positive"),
        ({"alpha": "four"}, "alpha must be a positive"),
        ({"tolerance": 1e-15}, "between"),
        ({"threads": 0}, "threads"),
        ({"delta_rho": GOOD["rho"]}, "Give both"),
        ({"delta_rho": GOOD["rho"], "delta_sigma": [GOOD["rho"]]}, "same shape"),
        ({"delta_rho": GOOD["rho"][1:], "delta_sigma": GOOD["rho"][1:]}, "same shape"),
        ({"delta_rho": GOOD["rho"] * np.nan, "delta_sigma": GOOD["rho"]}, "delta_rho has NaN"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        nonlocal_correlation(**{**GOOD, **change})


@each_algorithm
@pytest.mark.parametrize("kernel", KERNELS)
@quick(3)
@given(seed=seeds)
def test_response_is_the_derivative_of_the_potentials(algorithm, kernel, seed):
    points, weights, rho, sigma = cloud(seed)
    of_rho, of_sigma = np.random.default_rng(seed).normal(size=(2, 2, len(rho))) * np.array([[rho], [sigma]])
    run = partial(nonlocal_correlation, points, weights, kernel=kernel, algorithm=algorithm)

    def potentials(t):
        result = run(rho + t * of_rho[1], sigma + t * of_sigma[1])
        return np.array([rho * result.v_rho, sigma * result.v_sigma])

    batch = run(rho, sigma, delta_rho=of_rho, delta_sigma=of_sigma)
    found, expected = np.array([rho * batch.delta_v_rho[1], sigma * batch.delta_v_sigma[1]]), slope(potentials, 1e-4)
    assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)
    single = run(rho, sigma, delta_rho=of_rho[1], delta_sigma=of_sigma[1])
    np.testing.assert_allclose(single.delta_v_rho, batch.delta_v_rho[1], rtol=1e-9)


SCATTERED = """
import resource, sys
sys.modules["psi4"] = None
import numpy as np
from psi4_lpbevvv import nonlocal_correlation
points, *rest = np.load(sys.argv[1]).values()
nonlocal_correlation(points, *rest, sys.argv[2], "fmm", threads=1)  # Libraries and kernels load before the cap.
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 300 * 2**20,) * 2)
default, direct = (nonlocal_correlation(53 * points, *rest, sys.argv[2], way, threads=1) for way in (None, "direct"))
assert default.e6 == direct.e6
try:
    nonlocal_correlation(53 * points, *rest, sys.argv[2], "fmm", threads=1)
except MemoryError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("kernel", ["vvv", "vv10"])
def test_points_in_picometres_under_a_cap_on_memory(kernel, tmp_path):
    centres = [(2.6 * np.cos(angle), 2.6 * np.sin(angle), 0.3 * angle) for angle in np.arange(6) * np.pi / 3]
    np.savez(tmp_path / "arrays.npz", *promolecule(centres, radial=38, degree=17))
    command = [sys.executable, "-c", SCATTERED, tmp_path / "arrays.npz", kernel]
    assert "check the units" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_concurrent_callers_do_not_disturb_each_other():
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda seed: nonlocal_correlation(*cloud(seed), algorithm="fmm").e6, range(8)))
    np.testing.assert_allclose(found, [paper_e6("vvv", *cloud(seed)) for seed in range(8)], rtol=1e-4)


def test_imports_without_psi4():
    script = "import sys; sys.modules['psi4'] = None; import psi4_lpbevvv; print('psi4_lpbevvv._psi4' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "False\n"
    )


@pytest.mark.parametrize(
    ("keywords", "kernel", "b"),
    [
        ({}, "vvv", 5.9),
        ({"method": "lpbevv"}, "vv10", 5.9),
        ({"method": "rVV10"}, "rvv10", 6.3),
        ({"kernel": "rVV10"}, "rvv10", 6.3),
        ({"method": "pbe-rvv10l"}, "rvv10", 10.0),
        ({"method": "scan-rvv10", "kernel": "rvv10"}, "rvv10", 15.7),
        ({"method": "r2scan-rvv10"}, "rvv10", 11.95),
        ({"method": "rvv10", "b": 7.0}, "rvv10", 7.0),
        ({"method": "rvv10", "kernel": "vv10"}, "vv10", 6.3),
    ],
)
@each_function
def test_method_gives_its_published_kernel_and_b(function, keywords, kernel, b):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert function(**keywords).energy == function(kernel=kernel, b=b, c=0.0093).energy


@each_function
def test_unknown_method_is_refused(function):
    with pytest.raises(ValueError, match=r"Unknown method.*kernel=.vv10"):
        function(method="wb97m-v-fast")


@pytest.mark.parametrize("kernel", ["vv10", "rvv10"])
def test_a_huge_b_is_summed_directly(kernel):
    found = nonlocal_correlation(*cloud(0), kernel, "fmm", b=1e4).e6
    assert found == pytest.approx(paper_e6(kernel, *cloud(0), b=1e4), rel=1e-10, abs=0)


def test_a_negative_sigma_is_refused_beside_a_nucleus_too():
    with pytest.raises(ValueError, match="sigma cannot be negative"):
        nonlocal_correlation([[0, 0, 0], [0, 0, 1]], [1, 1], [300.0, 0.1], [1e8, -0.5])


def test_points_in_picometres_get_a_warning_and_no_mesh():
    points, *others = cloud(0, count=1728, size=600.0)
    with pytest.warns(UserWarning, match="Check the units"):
        found = nonlocal_correlation(points, *others, "vvv", "fmm").e6
    assert found == nonlocal_correlation(points, *others, "vvv", "direct").e6
