"""Stability analysis, following an instability, and SOSCF."""

import numpy as np
import psi4
import pytest

from psi4_jobs import AMIDOGEN, HYDROGEN, TIGHT, WATER, energy, gradient, nonlocal_grid, output, prepare, wavefunction
from response_references import BROKEN, LIKE_PYSCF, META_GGA_SOLUTIONS, STRETCHED, SYMMETRIC

C1 = "\nsymmetry c1"
COARSE = nonlocal_grid(20, 50)
MIXED = {"reference": "uks", "guess": "core", "guess_mix": True}  # Another way to the broken solution.


def analysed(method, geometry, request, **options):
    return wavefunction(method, geometry, reference="uks", stability_analysis=request, **options)


def eigenvalues(state):
    return np.sort(np.concatenate([block.ravel() for block in state.array_variable("SCF STABILITY EIGENVALUES").nph]))


@pytest.mark.parametrize(
    ("geometry", "request_", "expected", "verdict"),
    [
        (STRETCHED + C1, "check", SYMMETRIC, "Wavefunction unstable!"),
        (STRETCHED, "follow", SYMMETRIC, "run it with symmetry c1"),
        (STRETCHED + C1, "follow", BROKEN, "Wavefunction stable."),
    ],
    ids=["found", "kept by the point group", "followed"],
)
def test_stretched_hydrogen_agrees_with_pyscf(geometry, request_, expected, verdict):
    state = analysed("wb97x-v-fast", geometry, request_, solver_n_root=2, **LIKE_PYSCF, **TIGHT)
    assert state.energy() == pytest.approx(expected[0], abs=5e-6)
    assert eigenvalues(state)[:2] == pytest.approx(expected[1], abs=2e-5)
    assert verdict in output()
    assert psi4.core.get_option("SCF", "STABILITY_ANALYSIS") == request_.upper()


@pytest.mark.parametrize(
    ("method", "options"),
    [("lpbevvv", {"scf_type": "df"}), ("rvv10", COARSE), ("lpbevvv", {"dft_vv10_postscf": True})],
    ids=["fitted", "no exact exchange", "post-SCF"],
)
def test_results_after_following_belong_to_the_broken_solution(method, options):
    expected = wavefunction(method, STRETCHED + C1, **MIXED, **options, **TIGHT)
    found = analysed(method, STRETCHED + C1, "follow", **options, **TIGHT)
    assert found.energy() < -0.99
    for name in (f"{method.upper()} TOTAL ENERGY", "DFT VV10 ENERGY", "LPBEVVV E6 ENERGY"):
        assert found.variable(name) == psi4.variable(name) == pytest.approx(expected.variable(name), abs=1e-8)


@pytest.mark.parametrize("name", ["hydrogen", pytest.param("ozone", marks=pytest.mark.long)])
def test_meta_gga_finds_pyscfs_broken_solution(name):
    geometry, symmetric, broken = META_GGA_SOLUTIONS[name]
    state = analysed("wb97m-v-fast", geometry + C1, "follow", **LIKE_PYSCF)
    assert state.energy() == pytest.approx(broken, abs=2e-5)
    assert broken < symmetric - 1e-3
    assert output().index("Wavefunction unstable!") < output().index("Wavefunction stable.")


@pytest.mark.parametrize("method", ["wb97m-v-fast", "r2scan-rvv10"])
def test_diffuse_anion_is_stable_with_a_meta_gga(method):
    state = analysed(method, "-1 1\nF", "check", basis="d-aug-cc-pvdz", scf_type="df", **COARSE)
    assert eigenvalues(state)[0] > 0.05


@pytest.mark.long
def test_analysis_with_symmetry_inside_finite_differences():
    options = {"reference": "uks", "dft_radial_points": 30, "dft_spherical_points": 50}
    expected = gradient("lpbevvv", HYDROGEN, **options)
    prepare(HYDROGEN, stability_analysis="check", **options)
    assert np.array(psi4.gradient("lpbevvv", dertype=0)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_gradient_after_following():
    found = gradient("lpbevvv", STRETCHED + C1, reference="uks", stability_analysis="follow", **TIGHT)
    assert found == pytest.approx(gradient("lpbevvv", STRETCHED + C1, **MIXED, **TIGHT), abs=1e-7)


def test_following_within_a_point_group():
    options = {"dft_radial_points": 30, "dft_spherical_points": 50}
    unstable = analysed("lpbevvv", "Li\nH 1 5", "check", **options)
    stable = analysed("lpbevvv", "Li\nH 1 5", "follow", **options)
    assert eigenvalues(unstable)[0] < 0.0 < eigenvalues(stable)[0]
    triplet = energy("lpbevvv", "0 3\nLi\nH 1 5", **options)  # The atoms hardly feel each other's spin.
    assert stable.energy() == pytest.approx(triplet, abs=1e-3)


def test_out_of_attempts_says_so_and_keeps_the_converged_orbitals():
    state = analysed("lpbevvv", STRETCHED + C1, "follow", max_attempts=0)
    assert "still a negative eigenvalue" in output()
    occupied = state.Ca_subset("AO", "OCC").np
    assert occupied @ occupied.T == pytest.approx(state.Da().np, abs=1e-10)


@pytest.mark.parametrize(
    ("geometry", "basis", "roots"),
    [("-1 1\nH", "d-aug-cc-pvdz", 4), ("0 2\nH", "6-31g", 1), ("He", "sto-3g", 0)],
    ids=["diffuse anion", "no beta electron", "no virtual orbital"],
)
def test_stable_atoms_stay_as_they_are(geometry, basis, roots):
    state = analysed("lpbevvv", geometry, "follow", basis=basis, scf_type="df")
    assert (eigenvalues(state) > 0.0).tolist() == [True] * roots
    assert "Running the SCF again" not in output()


def test_fitted_exchange_with_an_irrep_that_has_no_basis_function():
    """6-31G has no A2 function, and Psi4's products go wrong over that."""
    options = {"scf_type": "df", "dft_radial_points": 25, "dft_spherical_points": 50, "d_convergence": 1e-8}
    blocked = eigenvalues(analysed("lpbevvv", AMIDOGEN, "check", **options))
    plain = eigenvalues(analysed("lpbevvv", AMIDOGEN + C1, "check", solver_n_root=5, **options))
    assert blocked == pytest.approx(np.delete(plain, 3), abs=1e-6)  # The fourth is the second of its irrep.


def test_post_scf_analysis_is_psi4s_own_of_the_semilocal_part():
    found = eigenvalues(analysed("b3lyp-nl-fast", AMIDOGEN, "check", dft_vv10_postscf=True, **COARSE, **TIGHT))
    assert found == pytest.approx(eigenvalues(analysed("b3lyp", AMIDOGEN, "check", **TIGHT)), abs=1e-7)


@pytest.mark.parametrize(
    ("method", "geometry", "options"),
    [
        pytest.param("lpbevvv", WATER, {}, id="RKS"),
        pytest.param("wb97x-v-fast", AMIDOGEN, COARSE, id="UKS"),
        pytest.param("rvv10", WATER, {"dft_vv10_b": 1.0, **COARSE}, id="small b"),
        pytest.param("b97m-v-fast", WATER, COARSE, id="meta-GGA"),
    ],
)
def test_soscf_reaches_the_energy_of_diis(method, geometry, options):
    found = energy(method, geometry, soscf=True, **options, **TIGHT)
    assert "SOKS" in output()
    assert found == pytest.approx(energy(method, geometry, **options, **TIGHT), abs=1e-9)
