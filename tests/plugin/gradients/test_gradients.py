"""Analytic gradients, and what is built on them."""

import numpy as np
import psi4
import pytest

from psi4_jobs import HYDROGEN, TIGHT, WATER, displaced, energy, gradient, nonlocal_grid, output, prepare
from psi4_lpbevvv._psi4.scf.hook import hook_of

DIMER = "O -1.55 -0.11 0.03\nH -1.93 0.76 0.2\nH -0.6 0.04 0\nO 1.35 0.11 -0.1\nH 1.68 -0.37 -0.86\nH 1.78 -0.37 0.66"
SYSTEMS = {
    "dimer without symmetry": (DIMER, {}),
    "open shell": ("0 2\nN 0 0.03 0.14\nH 0.1 0.84 -0.5\nH 0 -0.76 -0.45", {}),
    "ghost atom": ("F 0 0 0\nH 0.2 0.1 0.9\n@O 1.1 0.4 2.5", {}),
    "ECP": ("I 0 0 0\nH 0.3 0.2 1.6", {"basis": "lanl2dz"}),
}
STEP = 2e-3


def direction(geometry):
    move = np.random.default_rng(0).normal(size=(sum(len(line.split()) == 4 for line in geometry.splitlines()), 3))
    return move / np.linalg.norm(move)


def along(move, function, geometry):
    return (function(displaced(geometry, STEP * move)) - function(displaced(geometry, -STEP * move))) / (2 * STEP)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.long
def test_nonlocal_part_against_finite_differences(name):
    """With b huge the term vanishes, which takes the errors of Psi4's semilocal gradient out of the comparison."""
    geometry, options = SYSTEMS[name]
    move, errors, forces = direction(geometry), [], []
    for damping in ({}, {"dft_vv10_b": 1e6, "lpbevvv_kernel": "vv10", **nonlocal_grid(5, 6)}):
        settings = {**options, **damping, **TIGHT, "dft_radial_points": 60, "dft_spherical_points": 194}
        analytic = gradient("lpbevvv", displaced(geometry, 0 * move), **settings)
        numerical = along(move, lambda g, settings=settings: energy("lpbevvv", g, **settings), geometry)
        errors.append(np.vdot(analytic, move) - numerical)
        forces.append(analytic)
    assert errors[0] == pytest.approx(errors[1], abs=5e-7)
    assert abs(np.vdot(forces[0] - forces[1], move)) > 1e-5
    part, positions = forces[0] - forces[1], psi4.core.get_active_molecule().geometry().np
    assert np.abs(part.sum(axis=0)).max() < 5e-6
    assert np.abs(np.cross(positions, part).sum(axis=0)).max() < 5e-6


@pytest.mark.parametrize("kernel", ["vvv", "vvv_raw", "equal_omega", "rvv10", "vv10"])
@pytest.mark.long
def test_fmm_gradient_against_direct(kernel):
    prepare(DIMER)
    parts = []
    for algorithm in ("fmm", "direct"):
        options = {"lpbevvv_kernel": kernel, "lpbevvv_algorithm": algorithm, "dft_vv10_postscf": True}
        psi4.set_options({**options, **nonlocal_grid(30, 86), "basis": "sto-3g", "d_convergence": 1e-7})
        wavefunction = psi4.energy("lpbevvv", return_wfn=True)[1]
        parts.append(hook_of(wavefunction).parts[-1].term().gradient(2 * wavefunction.Da_subset("AO").np))
    np.testing.assert_allclose(*parts, atol=1e-6)


def test_symmetry_and_a_given_wavefunction_change_nothing():
    frame = WATER + "\nno_com\nno_reorient"
    expected = gradient("lpbevvv", frame + "\nsymmetry c1", **TIGHT)
    prepare(frame, **TIGHT)
    _, wavefunction = psi4.energy("lpbevvv", return_wfn=True)
    np.testing.assert_allclose(psi4.gradient("lpbevvv", ref_wfn=wavefunction), expected, atol=1e-7)


def test_post_scf_falls_back_to_finite_differences_and_says_so():
    options = {"dft_radial_points": 75, "dft_spherical_points": 302, "lpbevvv_beta": 9.0}
    analytic = gradient("lpbevvv", HYDROGEN, **options)
    assert "finite differences of energies" not in output()
    np.testing.assert_allclose(gradient("lpbevvv", HYDROGEN, dft_vv10_postscf=True, **options), analytic, atol=1e-5)
    assert "post-SCF nonlocal term (DFT_VV10_POSTSCF) has no analytic gradient" in output()


@pytest.mark.long
def test_wb97m_v_fast_against_differences_of_psi4s_energy():
    geometry = "F 0 0 0\nH 0.2 0.1 0.9\nHe 1.1 0.4 2.5"
    move, options = direction(geometry), {"dft_radial_points": 99, "dft_spherical_points": 434, **nonlocal_grid(30, 86)}
    analytic = gradient("wb97m-v-fast", displaced(geometry, 0 * move), **options)
    numerical = along(move, lambda g: energy("wb97m-v", g, **options, **TIGHT), geometry)
    assert np.vdot(analytic, move) == pytest.approx(numerical, abs=2e-5)


@pytest.mark.slow
def test_argon_dimer_optimises_to_the_minimum_of_a_smooth_scan():
    options = {"basis": "aug-cc-pvdz", "dft_radial_points": 99, "dft_spherical_points": 590, **TIGHT}
    distances = np.linspace(7.0, 7.7, 8)
    energies = np.array([energy("lpbevvv", f"units bohr\nAr\nAr 1 {r}", **options) for r in distances])
    curve = np.polynomial.Polynomial.fit(distances, energies - energies.min(), 4)
    assert np.abs(curve(distances) + energies.min() - energies).max() < 1e-7
    dense = np.linspace(7.0, 7.7, 701)
    molecule = prepare("units bohr\nAr 0 0 0\nAr 0 0 7.2", g_convergence="gau_verytight", **options)
    psi4.optimize("lpbevvv")
    assert np.ptp(molecule.geometry().np, axis=0).max() == pytest.approx(dense[curve(dense).argmin()], abs=0.01)


@pytest.mark.slow
def test_water_dimer_optimises_to_a_true_minimum():
    start = "O -1.551 -0.115 0\nH -1.934 0.763 0\nH -0.6 0.041 0\nO 1.351 0.111 0\n"
    start += "H 1.68 -0.374 -0.759\nH 1.68 -0.374 0.759"
    grid = {"dft_radial_points": 75, "dft_spherical_points": 302}
    molecule = prepare(start, basis="6-31+g*", g_convergence="gau_tight", geom_maxiter=60, **grid)
    psi4.optimize("lpbevvv")
    _, wavefunction = psi4.frequency("lpbevvv", return_wfn=True)
    analysis = wavefunction.frequency_analysis
    frequencies = analysis["omega"].data[np.array(analysis["TRV"].data) == "V"]
    print("Frequencies:", frequencies.real.round())
    assert len(frequencies) == 12
    assert frequencies.real.min() > 80
    assert molecule.distance_matrix().np[0, 3] == pytest.approx(5.5, abs=0.25)  # O···O is 2.91 Å.
