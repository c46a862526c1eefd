"""NAME-fast against Psi4's own NAME, and the rVV10 functionals."""

import re
from pathlib import Path

import psi4
import pytest

from psi4_jobs import AMIDOGEN, HYDROGEN, WATER, energy, nonlocal_energy, nonlocal_grid, output, prepare, s22
from psi4_lpbevvv._psi4.scf.job import assembled
from psi4_lpbevvv._psi4.settings import methods, refusals
from psi4_lpbevvv._psi4.system import grids
from psi4_lpbevvv._support.threads import ThreadPool

SYSTEMS = {"closed": WATER, "open": AMIDOGEN, "ghost": "F 0 0 0\nH 0 0 0.92\n@Ne 0 1 3"}
CONVERGED = {"e_convergence": 1e-8, "d_convergence": 1e-6}
SMALL_GRID = nonlocal_grid(25, 50)
SAMPLE = Path(psi4.core.get_datadir(), "samples", "dft-vv10", "input.dat")


def agree(name, geometry, **options):
    expected = energy(name, geometry, **CONVERGED | options), psi4.variable("DFT VV10 ENERGY")
    found = energy(name + "-FAST", geometry, **CONVERGED | options), psi4.variable("DFT VV10 ENERGY")
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", ["wb97m-v", "wb97x-v", "b97m-v", "vv10", "lc-vv10", "b3lyp-nl"])
def test_fast_equals_psi4(name, system):
    agree(name, SYSTEMS[system], **SMALL_GRID)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lpbevvv_algorithm": "fmm"},
        {"dft_nuclear_scheme": "becke", "dft_radial_scheme": "mura", "dft_bs_radius_alpha": 1.2, **SMALL_GRID},
        {"dft_nuclear_scheme": "stratmann", **SMALL_GRID},
        {"dft_grid_name": "sg0"},
        {"dft_vv10_postscf": True, "d_convergence": 1e-9, **SMALL_GRID},
    ],
    ids=["Psi4's default grid", "fmm", "other schemes", "Stratmann", "named grid", "post-SCF"],
)
@pytest.mark.long
def test_fast_follows_psi4s_grid_options(options):
    agree("pbe-nl", "F 0 0 0\nH 0 0 0.92", **options)


@pytest.mark.parametrize(("scheme", "follows"), [("treutler", True), ("becke", True), ("stratmann", False)])
def test_grid_follows_the_nuclei_whatever_the_molecule(scheme, follows):
    for entry in (2, 8, 9, 10, 16, 17):
        molecule = prepare(s22(entry), dft_nuclear_scheme=scheme)
        psi4.core.prepare_options_for_module("SCF")
        assert grids._can_rebuild(molecule, ThreadPool(1)) == follows, entry


@pytest.mark.long
def test_benzene_dimer_gets_fmm_in_psi4s_default_memory():
    basis = psi4.core.BasisSet.build(prepare(s22(11)), "BASIS", "def2-svp", quiet=True)
    psi4.core.prepare_options_for_module("SCF")
    psi4.core.set_memory_bytes(500 * 2**20, True)
    psi4.core.set_num_threads(2, quiet=True)
    method = methods.METHODS["wb97m-v-fast"]
    assert assembled(method, refusals.checked_settings(method), basis).parts[-1].plan.algorithm == "fmm"


@pytest.mark.long
def test_double_hybrid():
    agree("b2plyp-nl", HYDROGEN, basis="cc-pvdz", scf_type="df", **SMALL_GRID)


def test_hartree_fock_with_vv10():
    total = energy("hf-nl-fast", WATER, reference="rhf", dft_vv10_postscf=True, **CONVERGED)
    term = psi4.variable("DFT VV10 ENERGY")
    assert term > 0.05
    assert total - term == pytest.approx(energy("hf", WATER, reference="rhf", **CONVERGED), abs=1e-8)


def test_users_own_functional():
    mine = {
        "x_functionals": {"GGA_X_B88": {"alpha": 0.7}},
        "x_hf": {"alpha": 0.3},
        "c_functionals": {"GGA_C_PBE": {}},
        "dispersion": {"type": "nl", "params": {"b": 7.5, "c": 0.01}},
    }
    prepare(HYDROGEN, dft_radial_points=75, dft_spherical_points=302, points=5, **SMALL_GRID)
    expected = psi4.energy("scf", dft_functional={**mine, "name": "mine"})
    assert "psi4_lpbevvv" not in output()
    slope = psi4.gradient("scf", dft_functional={**mine, "name": "Mine-Fast"})
    assert psi4.variable("CURRENT ENERGY") == pytest.approx(expected, abs=1e-7)
    numerical = psi4.gradient("scf", dft_functional={**mine, "name": "mine"}, dertype=0)
    assert slope.np == pytest.approx(numerical.np, abs=1e-5)


def test_kernel_option_swaps_in_the_papers_kernels():
    swapped = energy("lrc-wpbe-fast", WATER, dft_vv10_b=5.9, lpbevvv_kernel="vvv", **SMALL_GRID, **CONVERGED)
    assert swapped == pytest.approx(energy("lpbevvv-hjs", WATER, dft_omega=0.3, **SMALL_GRID, **CONVERGED), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "exchange", "correlation", "b"),
    [
        ("rvv10", "GGA_X_RPW86", "GGA_C_PBE", 6.3),
        ("pbe-rvv10l", "GGA_X_PBE", "GGA_C_PBE", 10.0),
        ("scan-rvv10", "MGGA_X_SCAN", "MGGA_C_SCAN", 15.7),
        ("r2scan-rvv10", "MGGA_X_R2SCAN", "MGGA_C_R2SCAN", 11.95),
    ],
)
def test_rvv10_functionals_are_their_vv10_twins_but_for_the_kernel(name, exchange, correlation, b):
    twin = {"name": "twin", "x_functionals": {exchange: {}}, "c_functionals": {correlation: {}}}
    prepare(HYDROGEN, dft_vv10_b=b, **SMALL_GRID, **CONVERGED)
    expected, vv10 = psi4.energy("scf", dft_functional=twin), psi4.variable("DFT VV10 ENERGY")
    found = energy(name, HYDROGEN, lpbevvv_kernel="vv10", **SMALL_GRID, **CONVERGED)
    assert found == pytest.approx(expected, abs=1e-7)
    assert 1e-8 < abs(nonlocal_energy(name, HYDROGEN, **SMALL_GRID) - vv10) < 2e-5
    assert "= RVV10" in output().rsplit("Kernel", 1)[1].splitlines()[0]


@pytest.mark.skipif(not SAMPLE.exists(), reason="this Psi4 ships no samples")
@pytest.mark.parametrize("suffix", ["", "-fast"])
@pytest.mark.long
def test_psi4s_dft_vv10_sample_after_one_of_our_jobs(suffix):
    """The installed sample has lost its comparisons but kept its reference values, so each must turn up."""
    energy("lpbevvv", HYDROGEN)
    psi4.core.clean()
    psi4.core.clean_options()
    found, text = [], SAMPLE.read_text()

    def recording(name, **kwargs):
        result = psi4.energy(name + suffix, **kwargs)
        found.append(psi4.variable("DFT VV10 ENERGY"))
        return result

    names = {"recording": recording}
    exec(psi4.process_input(re.sub(r"\benergy\(", "recording(", text)), names)
    references = [value for name, value in names.items() if name.startswith("Enl_")]
    assert len(references) >= 5
    for reference in references:
        assert min(abs(value - reference) for value in found) < 1e-6
