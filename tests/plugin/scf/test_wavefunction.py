"""What a script does with the wavefunction of NAME gives the same with NAME-fast, or is refused with its cause."""

import re
import subprocess

import numpy as np
import psi4
import pytest
from psi4 import ValidationError, core
from psi4.driver import driver_cbs
from psi4.driver.procrouting import proc

from psi4_jobs import (
    AMIDOGEN,
    HYDROGEN,
    PSI4_COMMAND,
    TIGHT,
    WATER,
    energy,
    gradient,
    nonlocal_grid,
    prepare,
    wavefunction,
    with_point_charges,
)
from references import ROOT

NAME, FAST = "b3lyp-nl", "b3lyp-nl-fast"
SMALL = {**nonlocal_grid(20, 38), "d_convergence": 1e-8}
FIXED = "\nsymmetry c1\nno_com\nno_reorient"
CATION = "1 2\nH 0 0 0\nH 0 0 0.8" + FIXED
MINE = {
    "name": "mine-fast",
    "x_functionals": {"GGA_X_B88": {}},
    "c_functionals": {"GGA_C_PBE": {}},
    "dispersion": {"type": "nl", "params": {"b": 7.5, "c": 0.01}},
}


def dense(matrix):
    return matrix.to_array(dense=True)


def unfinished(name, geometry, **options):
    """After the iterations, as a script with a solver of its own has it."""
    molecule = prepare(geometry, guess="core", **SMALL, **options)
    reference = core.get_global_option("REFERENCE")
    state = proc.scf_wavefunction_factory(name, core.Wavefunction.build(molecule, "6-31g"), reference)
    state.initialize()
    state.iterations()
    return state


@pytest.mark.parametrize("geometry", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
def test_steps_by_hand_are_exact(geometry):
    results, orbitals = [], None
    for name in (NAME, FAST):
        state = unfinished(name, geometry)
        orbitals = orbitals or [state.Ca().clone(), state.Cb().clone()]
        state.Cb().copy(orbitals[1])
        state.Ca().copy(orbitals[0])
        block, cosine, sine = state.Ca().nph[0], np.cos(0.5), np.sin(0.5)
        block[:, [2, 4]] = block[:, [2, 4]] @ [[cosine, -sine], [sine, cosine]]
        state.form_D()
        state.form_G()
        without_fock = state.compute_E()
        state.form_F()
        state.form_F()
        found = [without_fock, state.compute_E(), state.get_energies("XC"), state.get_energies("VV10")]
        found += map(dense, (state.Fa(), state.Fb(), state.Va(), state.Vb()))
        state.Da().scale(0.9)
        state.form_V()
        results.append([*found, dense(state.Va())])
        state.finalize()
    for expected, found in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"dft_vv10_postscf": True}], ids=["self-consistent", "post-SCF"])
@pytest.mark.parametrize("geometry", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
@pytest.mark.long
def test_potentials_hold_the_term_for_any_density(geometry, options):
    results = []
    for name in (NAME, FAST):
        state = wavefunction(name, geometry, **SMALL, **options)
        psi4.set_options({"dft_radial_points": 9, "dft_vv10_b": 2.0} if name == FAST else {})  # They come too late.
        potential, spins = state.V_potential(), 1 if state.same_a_b_dens() else 2
        assert isinstance(potential, core.VBase)
        found = [dense(state.Va()), dense(state.Vb()), potential.grid().npoints()]
        found += [value for _, value in sorted(potential.quadrature_values().items())]
        matrices = [state.Da().clone(), state.Db().clone()][:spins]
        matrices[0].scale(0.8)
        potential.set_D(matrices)
        potential.compute_V(matrices)
        results.append([*found, *map(dense, matrices), *(v for _, v in sorted(potential.quadrature_values().items()))])
    for expected, found in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("step", ["form_G", "form_F", "compute_E"])
def test_script_that_bypasses_a_step_is_told_so(step):
    state = unfinished(FAST, HYDROGEN)
    setattr(state, step, lambda: getattr(type(state), step)(state))
    with pytest.raises(ValidationError, match="A script that replaces"):
        state.iterations()
    state.finalize()  # It closes the file of DIIS.


def test_semilocal_functional_cannot_pass_for_the_whole():
    state = wavefunction(FAST, HYDROGEN + FIXED, **SMALL)
    functional = state.functional()
    assert "Without the nonlocal term" in functional.description()
    potential = core.VBase.build(state.basisset(), functional, "RV")
    potential.initialize()
    assert potential.nblocks() > 0
    borrowed = core.RHF(core.Wavefunction.build(state.molecule(), "6-31g"), functional)
    for attempt in (
        lambda: potential.compute_V([state.Da().clone()]),
        lambda: state.V_potential().compute_Vx([state.Da()], [state.Da().clone()]),
        lambda: state.V_potential().compute_gradient(),
        borrowed.compute_energy,
        lambda: core.scfgrad(borrowed),
        lambda: psi4.energy("scf", dft_functional=lambda *_: functional),
    ):
        with pytest.raises(ValidationError, match="nonlocal term"):
            attempt()


def test_grid_that_a_script_holds_outlasts_a_gradient():
    state = wavefunction(FAST, WATER, **SMALL)
    points = state.V_potential().grid().npoints()
    found = psi4.gradient(FAST, ref_wfn=state).np
    assert type(state).V_potential(state).grid().npoints() == points
    np.testing.assert_allclose(found, gradient(FAST, WATER, **SMALL), atol=1e-7)


@pytest.mark.parametrize("scf_type", ["pk", "df"], ids=["analytic", "by finite differences"])
@pytest.mark.long
def test_gradient_from_ref_wfn_is_that_wavefunctions(scf_type):
    """Without beta electrons, a density-fitted gradient takes finite differences."""
    settings = {**SMALL, "scf_type": scf_type, "dft_radial_points": 75, "lpbevvv_beta": 9.0}
    kept = prepare(CATION, **settings)
    arguments = with_point_charges()
    expected = psi4.gradient("lpbevvv", **arguments).np
    state = psi4.energy("lpbevvv", return_wfn=True, molecule=kept, **arguments)[1]
    prepare("He 0 0 0\nHe 0 0 2", basis="sto-3g", scf_type="direct", dft_radial_points=9, dft_omega=0.1)
    np.testing.assert_allclose(psi4.gradient("lpbevvv", ref_wfn=state).np, expected, atol=2e-7)
    assert (core.get_option("SCF", "DFT_RADIAL_POINTS"), core.get_global_option("SCF_TYPE")) == (9, "DIRECT")


@pytest.mark.parametrize("arguments", [{}, {"dertype": 0}], ids=["analytic", "by finite differences"])
@pytest.mark.long
def test_ref_wfn_keeps_its_geometry_when_the_molecule_moves(arguments):
    molecule = prepare("H\nH 1 R\nR = 0.8", **SMALL)
    expected = psi4.gradient(FAST).np
    state = psi4.energy(FAST, return_wfn=True)[1]
    molecule.R = 1.0
    np.testing.assert_allclose(psi4.gradient(FAST, ref_wfn=state, **arguments).np, expected, atol=2e-5)
    for attempt in (lambda: core.scfgrad(state), lambda: state.V_potential().grid()):
        with pytest.raises(ValidationError, match="has been changed since its SCF"):
            attempt()


def test_ref_wfn_that_new_scfs_do_not_reproduce_is_refused():
    molecule = prepare(CATION, scf_type="df", guess="core", **SMALL)
    state = proc.scf_wavefunction_factory("lpbevvv", core.Wavefunction.build(molecule, "cc-pvdz"), "UKS")
    state.set_external_potential(charge := core.ExternalPotential())
    charge.addCharge(0.5, 0.0, 0.0, 4.0)
    state.compute_energy()
    with pytest.raises(ValidationError, match="in the place of its"):
        psi4.gradient("lpbevvv", ref_wfn=state)


@pytest.mark.long
def test_names_that_an_input_copied_before_the_import_reach_the_plugin(tmp_path):
    (tmp_path / "job.dat").write_text(
        "from psi4.core import scfgrad as renamed\n"
        "import psi4_lpbevvv\nmolecule {\nH\nH 1 0.8\n}\nset basis 6-31g\nset d_convergence 8\n"
        "_, wfn = energy('lpbevvv', return_wfn=True)\n"
        "print(scfgrad(wfn).np[0, 2], renamed(wfn).np[0, 2], gradient('lpbevvv').np[0, 2])\n"
    )
    run = subprocess.run([PSI4_COMMAND, "job.dat"], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    *bare, expected = map(float, run.stdout.split())
    assert bare == pytest.approx([expected] * 2, abs=1e-7)


@pytest.mark.parametrize("functional", ["lpbevvv", MINE], ids=["name", "dictionary"])
@pytest.mark.long
def test_extrapolation_keeps_dft_functional(functional):
    prepare("He", **SMALL)
    small, large = (psi4.energy(f"scf/cc-pv{zeta}z", dft_functional=functional) for zeta in "dt")
    expected = driver_cbs.xtpl_procedures["scf_xtpl_helgaker_2"]("scf", 2, small, 3, large, verbose=0)
    assert abs(large - psi4.energy("scf/cc-pvtz")) > 0.01
    assert psi4.energy("scf/cc-pv[dt]z", dft_functional=functional) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValidationError, match="would drop dft_functional"):
        psi4.energy("mp2/cc-pv[dt]z", dft_functional=functional)


@pytest.mark.parametrize(
    ("driver", "arguments"),
    [
        ("energy", {"bsse_type": "cp"}),
        ("gradient", {"dertype": 0}),
        pytest.param("gradient", {"bsse_type": "cp", "dertype": 0, "return_total_data": True}, marks=pytest.mark.slow),
        pytest.param("hessian", {"dertype": 1}, marks=pytest.mark.long),
    ],
    ids=["many-body", "finite differences", "both", "Hessian"],
)
@pytest.mark.long
def test_dft_functional_reaches_every_step(driver, arguments):
    prepare("He 0 0 0\n--\nHe 0 0 1.8", **SMALL)
    expected = np.array(getattr(psi4, driver)("rvv10", **arguments))
    found = getattr(psi4, driver)("scf", dft_functional="rvv10", **arguments)
    np.testing.assert_allclose(np.array(found), expected, atol=1e-6)


@pytest.mark.parametrize("driver", ["gradient", "optimize", "frequency"])
@pytest.mark.parametrize("arguments", [{}, {"dertype": 0}], ids=["default", "finite differences"])
def test_excited_state_has_no_gradient(driver, arguments):
    prepare(HYDROGEN)
    with pytest.raises(ValidationError, match=r"td-lpbevvv has no gradient"):
        getattr(psi4, driver)("td-lpbevvv", **arguments)


def test_large_basis_tolerance_runs():
    expected = energy(NAME, WATER, dft_basis_tolerance=1e-6, **SMALL)
    assert energy(FAST, WATER, dft_basis_tolerance=1e-6, **SMALL) == pytest.approx(expected, abs=1e-6)
    assert energy("lpbevvv", WATER, dft_basis_tolerance=1e-6) == pytest.approx(energy("lpbevvv", WATER), abs=1e-5)


def test_failed_scf_can_be_finalised():
    found = []
    for name in (NAME, FAST):
        prepare(WATER, maxiter=3, **SMALL)
        with pytest.raises(psi4.SCFConvergenceError) as failure:
            psi4.energy(name)
        core.clean_timers()
        found.append(failure.value.wfn.finalize_energy())
    assert found[1] == pytest.approx(found[0], abs=1e-6)


@pytest.mark.parametrize("geometry", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
def test_copy_without_symmetry_keeps_the_term(geometry):
    expected = gradient(FAST, geometry, **SMALL)
    np.testing.assert_allclose(psi4.gradient(FAST, use_c1=True).np, expected, atol=1e-7)


@pytest.mark.parametrize(
    "field",
    [
        {"perturb_with": "dipole", "perturb_dipole": [0.01, 0, 0.01]},
        {"perturb_with": "dipole_y", "perturb_magnitude": 0.01},
    ],
    ids=["vector", "axis"],
)
def test_field_that_breaks_the_symmetry_is_refused(field):
    with pytest.raises(ValidationError, match="breaks the molecule's symmetry, c2v"):
        energy("lpbevvv", WATER, perturb_h=True, **field)


def test_field_that_keeps_the_symmetry_takes_effect():
    field, frame = (
        {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0, 0, 0.01], **TIGHT},
        WATER + "\nno_com\nno_reorient",
    )
    expected = energy("lpbevvv", frame + "\nsymmetry c1", **field)
    assert energy("lpbevvv", frame, **field) == pytest.approx(expected, abs=1e-8)


def test_reference_that_is_not_listed_is_refused():
    molecule = prepare(AMIDOGEN)
    with pytest.raises(ValidationError, match="has no ROKS form"):
        proc.scf_wavefunction_factory("lpbevvv", core.Wavefunction.build(molecule, "6-31g"), "ROKS")


def test_script_in_the_docs_gives_the_term_and_its_derivative():
    (script,) = re.findall(r"```python\n(energy, wfn.*?)```", (ROOT / "docs" / "options.md").read_text(), re.DOTALL)
    prepare(HYDROGEN, **SMALL)
    exec(script, names := {"psi4": psi4})
    potential, density, energies = names["potential"], names["density"], []
    for factor in (0.999, 1.001):
        scaled = density.clone()
        scaled.scale(factor)
        potential.set_D([scaled])
        potential.compute_V([scaled])
        energies.append(potential.quadrature_values()["VV10"])
    assert names["term_energy"] == pytest.approx(np.mean(energies), abs=1e-8)
    assert 2 * np.vdot(names["term_fock"], dense(density)) == pytest.approx(np.diff(energies)[0] / 0.002, abs=1e-7)
