"""What nonlocal_correlation() accepts and refuses."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from models import KERNELS, cloud, paper_e6
from psi4_lpbevvv import nonlocal_correlation

NAMES = ("points", "weights", "rho", "sigma")
GOOD = dict(zip(NAMES, cloud(0, 20), strict=True))
each_algorithm = pytest.mark.parametrize("algorithm", ["direct", "fmm"])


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
        ({"algorithm": "df"}, "Psi4 only"),
        ({"algorithm": "df", "kernel": "vv10"}, "separable"),
        ({"b": 0}, "b must be a positive"),
        ({"c": -1}, "c must be a positive"),
        ({"beta": np.nan}, "beta must be a positive"),
        ({"alpha": "four"}, "alpha must be a positive"),
        ({"tolerance": 1e-15}, "between"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        nonlocal_correlation(**{**GOOD, **change})


def test_concurrent_callers_do_not_disturb_each_other():
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda seed: nonlocal_correlation(*cloud(seed), algorithm="fmm").e6, range(8)))
    np.testing.assert_allclose(found, [paper_e6("vvv", *cloud(seed)) for seed in range(8)], rtol=1e-4)


def test_imports_without_psi4():
    script = "import sys; sys.modules['psi4'] = None; import psi4_lpbevvv; print('psi4_lpbevvv._psi4' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "False\n"
    )
