"""Our shortcuts end on the state, the root and the energy that Psi4's own way would."""

import psi4
import pytest

from psi4_jobs import energy, nonlocal_grid, prepare, wavefunction

DEFAULTS = {"scf_type": "df", "dft_radial_points": 75, "dft_spherical_points": 302}


@pytest.mark.long
def test_cheap_steps_reach_the_state_of_exact_ones():
    """The value is that of Psi4's own wb97x-v. Another state lies 3 mEh lower."""
    found = energy("wb97x-v-fast", "0 3\nCo\nH 1 1.53", basis="def2-svp", **DEFAULTS, **nonlocal_grid(20, 50))
    assert found == pytest.approx(-1382.938883, abs=2e-6)


@pytest.mark.parametrize("length", [1.03, 1.05, 1.1])
def test_an_open_pi_shell_in_c1_starts_along_an_axis_as_in_psi4(length):
    """From another angle it would take twice the steps to creep round a coarse grid, and end 1e-6 Eh away."""
    options = {"scf_type": "df", "d_convergence": 1e-8, **nonlocal_grid(20, 50)}
    radical = f"0 2\nO 0 0 0\nH 0 0 {length}\nsymmetry c1\nno_com\nno_reorient"
    ours, psi4s = (wavefunction(name, radical, **options) for name in ("b3lyp-nl-fast", "b3lyp-nl"))
    assert ours.iteration_ <= psi4s.iteration_ + 1
    assert ours.energy() == pytest.approx(psi4s.energy(), abs=1e-7)


def test_a_restart_from_converged_orbitals_takes_one_step():
    options = {"basis": "6-31g*", "d_convergence": 1e-8, **DEFAULTS}
    wavefunction("lpbevvv", "C 0 0 0\nN 0 0 1.19\nH 1.13 0 0.35", **options).to_file("saved")
    assert psi4.energy("lpbevvv", restart_file="saved.npy", return_wfn=True)[1].iteration_ <= 2


@pytest.mark.parametrize("tda", [True, False], ids=["TDA", "RPA"])
def test_one_root_is_the_lowest(tda):
    from psi4.driver.procrouting.response.scf_response import tdscf_excitations

    options = {"basis": "cc-pvdz", "save_jk": True, "dft_radial_points": 50, "dft_spherical_points": 194}
    wfn = wavefunction("lpbevvv-hjs", "N\nN 1 1.098\nsymmetry c1", **DEFAULTS | options)
    one, six = (tdscf_excitations(wfn, states=n, triplets="only", tda=tda)[0]["EXCITATION ENERGY"] for n in (1, 6))
    assert one == pytest.approx(six, abs=1e-6)


@pytest.mark.parametrize("atoms", ["He 0 0 0\n@H 0 0 0.2", "H\nH 1 0.2", "H\nH 1 0.64", "Ne 0 0 0\n@H 0 0 0.64"])
@pytest.mark.long
def test_close_centres_keep_the_promised_accuracy(atoms):
    prepare(atoms)
    assert psi4.energy("wb97x-v-fast") == pytest.approx(psi4.energy("wb97x-v"), abs=1e-6)
