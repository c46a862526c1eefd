"""Hard but ordinary jobs. Where it can be, each is held to Psi4's own VV10 on the same job."""

import gc
import os
import signal
import threading
import weakref

import psi4
import psutil
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info

from psi4_jobs import (
    HYDROGEN,
    TIGHT,
    WATER,
    energy,
    nonlocal_energy,
    nonlocal_grid,
    output,
    prepare,
    wavefunction,
    with_point_charges,
)  # fmt: skip
from psi4_lpbevvv._nonlocal.term import NonlocalTerm
from psi4_lpbevvv._support.threads import ThreadPool

SMALL_GRID = nonlocal_grid(25, 50)
USER_BASIS = """
assign O 6-31g*
assign H mine
[mine]
cartesian
****
H 0
S 2 1.00
  3.4 0.2
  0.6 0.9
S 1 1.00
  0.15 1.0
D 1 1.00
  1.0 1.0
****
"""


def with_user_basis():
    psi4.basis_helper(USER_BASIS, name="mixed")
    return {}


C1_WATER = WATER + "\nsymmetry c1\nno_com\nno_reorient"
JOBS = {
    "one-electron ion": ("1 2\nHe", {"basis": "cc-pvtz"}, dict),
    "transition-metal complex": ("1 1\nV\nO 1 1.56\nO 1 1.56 2 106", {"basis": "6-31g"}, dict),
    "5d element with an ECP": ("Au\nH 1 1.52", {"basis": "def2-svp"}, dict),
    "Cartesian basis": (WATER, {"basis": "6-31g**"}, dict),
    "Cartesian f functions": ("Ne", {"basis": "cc-pvtz", "puream": False}, dict),
    "mixed and user-defined basis": (WATER, {}, with_user_basis),
    "doubly augmented basis": (HYDROGEN, {"basis": "d-aug-cc-pvdz"}, dict),
    "field": (C1_WATER, {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0.0, 0.01, 0.02]}, dict),
    "point charges": (C1_WATER, {}, with_point_charges),
    "fractional occupation": (
        C1_WATER, {"reference": "uks", "frac_start": 2, "frac_occ": [5], "frac_val": [0.5]}, dict
    ),
}  # fmt: skip


@pytest.fixture(autouse=True)
def without_point_charges_afterwards():
    yield
    if hasattr(psi4.core, "EXTERN"):
        psi4.core.set_global_option_python("EXTERN", None)


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.long
def test_against_psi4s_vv10_and_fit_against_direct(name):
    geometry, options, more = JOBS[name]

    def run(method, **extra):
        molecule = prepare(geometry, **{**options, **extra, "d_convergence": 1e-6, "e_convergence": 1e-8})
        return psi4.energy(method, molecule=molecule, **more()), psi4.variable("DFT VV10 ENERGY")

    expected = run("lrc-wpbe", dft_vv10_b=5.9, **SMALL_GRID)
    assert run("lpbevv-hjs", dft_omega=0.3, **SMALL_GRID) == pytest.approx(expected, abs=1e-7)
    assert run("lpbevvv") == pytest.approx(run("lpbevvv", lpbevvv_algorithm="fmm"), abs=1e-5)


@pytest.mark.parametrize("method", ["lpbevvv", "lpbevv"])
@pytest.mark.parametrize("geometry", ["1 1\nH", "@O\n@H 1 1.0"], ids=["bare proton", "only ghosts"])
def test_no_electrons(method, geometry):
    assert energy(method, geometry) == 0.0
    assert psi4.variable("LPBEVVV C6 COEFFICIENT") == 0.0


def test_all_ghost_fragment_adds_only_basis_functions():
    ghosts = "He 0 0 0\n--\n@O 0 0 20\n@H 0 0 21\n@H 0 1 20"
    assert energy("lpbevvv", ghosts, **TIGHT) == pytest.approx(energy("lpbevvv", "He", **TIGHT), abs=1e-7)


@pytest.mark.parametrize("algorithm", ["df", "fmm"])
@pytest.mark.long
def test_fragments_100_angstrom_apart(algorithm):
    options = {"lpbevvv_algorithm": algorithm, "dft_radial_points": 75, "dft_spherical_points": 302, **TIGHT}
    together = energy("lpbevvv", WATER + "\n--\nNe 0 0 100", **options)
    assert together == pytest.approx(sum(energy("lpbevvv", m, **options) for m in (WATER, "Ne")), abs=1e-6)


@pytest.mark.parametrize("algorithm", ["df", "fmm", "direct"])
@pytest.mark.long
def test_one_thread_and_two(algorithm):
    one = energy("lpbevvv", WATER, lpbevvv_algorithm=algorithm, **TIGHT)
    psi4.core.set_num_threads(2, quiet=True)
    assert energy("lpbevvv", WATER, lpbevvv_algorithm=algorithm, **TIGHT) == pytest.approx(one, abs=1e-9)


@pytest.mark.parametrize("threads", [1, 3])
def test_thread_counts_are_left_as_they_were(threads):
    def openmp():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "openmp"]

    psi4.core.set_num_threads(threads, quiet=True)
    before = openmp()
    energy("lpbevvv", HYDROGEN)
    assert threads in before
    assert openmp() == before


def test_more_threads_after_a_job_on_one():
    energy("lpbevvv", "He")
    psi4.core.set_num_threads(2, quiet=True)
    libraries = ThreadpoolController()
    assert {found["num_threads"] for found in libraries.select(internal_api=["mkl", "openmp"]).info()} == {2}
    barrier = threading.Barrier(2)
    in_workers = ThreadPool(2).map(lambda _: (barrier.wait(), libraries.select(user_api="blas").info())[1], range(2))
    assert {found["num_threads"] for info in in_workers for found in info} == {1}


def test_one_very_diffuse_function_needs_no_more_memory_than_the_grid_spans():
    prepare("H\nH 1 0.74", guess="core", lpbevvv_algorithm="fmm")
    psi4.basis_helper(
        "assign mine\n[mine]\nspherical\n****\nH 0\nS 1 1.00\n0.3 1.0\nS 1 1.00\n0.0001 1.0\n****", "mine"
    )
    psi4.core.set_memory_bytes(500 * 2**20, True)
    found = psi4.energy("lpbevvv")
    psi4.set_options({"lpbevvv_algorithm": "direct"})
    assert found == pytest.approx(psi4.energy("lpbevvv"), abs=1e-6)


@pytest.mark.long
def test_an_element_without_an_auxiliary_basis_prints_no_error(capsys):
    prepare("2 1\nU", guess="core", maxiter=1, fail_on_maxiter=False)
    shells = "".join(f"{l} 1 1.00\n{a} 1.0\n" for l in "SPDF" for a in (0.5, 5.0, 50.0, 500.0))
    psi4.basis_helper(f"assign mine\n[mine]\nspherical\n****\nU 0\n{shells}****", "mine")
    psi4.energy("lpbevvv")
    assert "lacks one of the elements" in output()
    assert "BasisSetNotFound" not in capsys.readouterr().out


def test_job_after_one_that_did_not_converge():
    expected = energy("lpbevvv", WATER, **TIGHT)
    prepare(WATER, maxiter=2)
    with pytest.raises(psi4.SCFConvergenceError):
        psi4.energy("lpbevvv")
    psi4.set_options({"maxiter": 50, **TIGHT})
    assert psi4.energy("lpbevvv") == pytest.approx(expected, abs=1e-10)


def test_job_after_an_interrupted_one(monkeypatch):
    expected, build, calls = energy("lpbevvv", WATER, **TIGHT), NonlocalTerm.build, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return build(*arguments)

    monkeypatch.setattr(NonlocalTerm, "build", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            psi4.energy("lpbevvv")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert psi4.energy("lpbevvv") == pytest.approx(expected, abs=1e-10)


def test_wavefunction_is_freed_without_the_garbage_collector():
    gc.disable()
    try:
        first = weakref.ref(wavefunction("lpbevvv", HYDROGEN))
        nonlocal_energy("lpbevvv", HYDROGEN)
        assert first() is None
    finally:
        gc.enable()


@pytest.mark.slow
def test_200_jobs_grow_no_more_than_psi4_does():
    def growth(method, jobs):
        prepare("He", basis="sto-3g", dft_radial_points=20, dft_spherical_points=26, **nonlocal_grid(20, 50))
        psi4.set_options({"e_convergence": 1e-3, "d_convergence": 1e-3})
        sizes = []
        for _ in range(jobs):
            psi4.energy(method)
            psi4.core.clean()
            sizes.append(psutil.Process().memory_info().rss)
        return (sizes[-1] - sizes[19]) / (jobs - 20)

    # One job's grid alone would be 40 kB, and its fitting matrices 60 kB.
    assert growth("lpbevvv", 200) < max(growth("lrc-wpbe", 60), 0) + 20_000
