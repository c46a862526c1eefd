"""Our solvent in Psi4: against PySCF's C-PCM, Born's formula, differences and invariants."""

import json
import re

import numpy as np
import psi4
import pytest
from numpy.testing import assert_allclose

import psi4_jobs
from psi4_jobs import AMIDOGEN, CYCLOPENTADIENE_SHIFT, FINE, HYDROGEN, TIGHT, WATER, nonlocal_grid, output, prepare
from references import ROOT
from response_jobs import by_cphf, by_finite_field, error, excitation_energies

OF_PYSCF = json.loads((ROOT / "tests" / "solvent.json").read_text())
IN_WATER = {"lpbevvv_solvent": "water"}
SOLVATION = "LPBEVVV SOLVATION ENERGY"
BOHR = psi4.constants.bohr2angstroms
long = pytest.mark.long


@pytest.mark.parametrize(
    "name",
    ["hydroxide", *(pytest.param(n, marks=long) for n in ("formaldehyde", "hydronium", "amidogen", "aquasilver"))],
)
def test_solvation_energy_and_its_gradient_are_pyscfs(name):
    expected, found = OF_PYSCF[name], []
    options = {"basis": "def2-svp", **FINE, **TIGHT, **nonlocal_grid(30, 86)}
    for solvent in ("none", "Water"):
        geometry = expected["geometry"] + "\nno_com\nno_reorient\nsymmetry c1"
        gradient = psi4_jobs.gradient("wb97x-v-fast", geometry, lpbevvv_solvent=solvent, **options)
        found.append((psi4.variable("CURRENT ENERGY"), gradient))
    assert found[1][0] - found[0][0] == pytest.approx(expected["energy"], abs=1e-6)
    assert_allclose(found[1][1] - found[0][1], expected["gradient"], atol=1e-6)


@pytest.mark.parametrize("units", ["angstrom", "bohr"])
def test_a_compact_ion_has_borns_energy_with_a_radius_in_angstrom(units):
    state = psi4_jobs.wavefunction(
        "lpbevvv", f"1 1\nLi 0 0 0\nunits {units}", basis="sto-3g", lpbevvv_solvent=4, lpbevvv_solvent_radii=["Li", 5.0]
    )
    assert state.variable(SOLVATION) == pytest.approx(-0.75 * BOHR / (2 * 5.0), abs=1e-7)


def test_the_output_and_the_variables_count_the_solvent_once():
    state = psi4_jobs.wavefunction("lpbevvv", WATER, **IN_WATER)
    names = "NUCLEAR REPULSION", "ONE-ELECTRON", "TWO-ELECTRON", "DFT XC", "DFT VV10", "LPBEVVV SOLVATION"
    total = sum(psi4.variable(f"{name} ENERGY") for name in names)
    for name in ("CURRENT", "SCF TOTAL", "DFT TOTAL"):
        assert psi4.variable(f"{name} ENERGY") == pytest.approx(total, abs=1e-9)
    assert state.variable(SOLVATION) < -0.01
    assert re.search(r"WATER, C-PCM.*Cavity +=.*Solvation Energy.*Time, Solvent", output(), re.DOTALL)
    assert not psi4_jobs.wavefunction("lpbevvv", WATER).has_variable(SOLVATION)


FIELD = {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0.01, 0.0, 0.02]}
SETTINGS = {
    "open shell": (AMIDOGEN, {}, {}),
    "ECP": ("I 0 0 0\nH 0.3 0.5 1.5", {"basis": "def2-svp"}, {}),
    "X2C": (WATER, {"relativistic": "x2c", "basis": "cc-pvdz"}, {}),
    "field": (WATER, FIELD, {}),
    "point charge": (WATER, {}, psi4_jobs.with_point_charges()),
    "ghost": (WATER + "\n@Ne 0.3 0.2 2.0", {}, {}),
    "fitted": (WATER, {"scf_type": "df"}, {}),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n == "open shell" else long) for n in SETTINGS])
def test_gradient_equals_differences(name):
    geometry, options, arguments = SETTINGS[name]
    atoms = sum(len(line.split()) == 4 for line in geometry.splitlines())
    move = np.random.default_rng(0).normal(size=(atoms, 3))
    move /= np.linalg.norm(move)

    def job(driver, step):
        prepare(psi4_jobs.displaced(geometry, step * move), **TIGHT | IN_WATER | options)
        return np.array(driver("lpbevvv", **arguments))

    gradient = job(psi4.gradient, 0.0)
    assert np.vdot(gradient, move) == pytest.approx((job(psi4.energy, 1e-3) - job(psi4.energy, -1e-3)) / 2e-3, abs=1e-6)
    if name != "point charge":
        assert_allclose(gradient.sum(axis=0), 0.0, atol=1e-8)


@pytest.mark.parametrize("frame", ["", "no_com\nno_reorient"])
def test_symmetry_changes_nothing_in_any_frame(frame):
    """In the second frame, the mirror planes lie between the axes."""
    geometry = "O 0.5 0.5 1.1173\nH 1.0354 1.0354 0.5308\nH -0.0354 -0.0354 0.5308\n" + frame
    molecule = prepare(geometry, **IN_WATER, **TIGHT)
    gradient, state = psi4.gradient("lpbevvv", return_wfn=True)
    molecule.reset_point_group("c1")
    molecule.fix_orientation(True)
    expected, in_c1 = psi4.gradient("lpbevvv", return_wfn=True)
    assert state.variable(SOLVATION) == pytest.approx(in_c1.variable(SOLVATION), abs=1e-8)
    assert_allclose(gradient, expected, atol=1e-6)


def test_a_ghost_has_no_sphere():
    psi4_jobs.energy("lpbevvv", "He 0 0 0\n@Ne 0 0 1.5", **IN_WATER)
    assert re.search(r"Cavity += 302 POINTS", output())


@long
def test_counterpoise_solvates_each_fragment_alone():
    geometry = "0 1\nF 0 0 0\nH 0 0 0.93\n--\n0 1\nF 0 0 2.8\nH 0 0 3.73\nno_com\nno_reorient"
    molecule = prepare(geometry, **IN_WATER)
    found = psi4.energy("lpbevvv", bsse_type="cp", return_total_data=False)
    monomers = [psi4.energy("lpbevvv", molecule=molecule.extract_subsets(own, 3 - own)) for own in (1, 2)]
    assert found == pytest.approx(psi4.energy("lpbevvv") - sum(monomers), abs=1e-7)
    assert psi4.variable(SOLVATION) < -0.01


@long
def test_ammonias_degenerate_pairs_agree():
    prepare("N 0 0 0.12\nH 0.94 0 -0.27\nH -0.47 0.8140638796 -0.27\nH -0.47 -0.8140638796 -0.27", **IN_WATER, **FINE)
    frequencies = np.array(psi4.frequency("lpbevvv", return_wfn=True)[1].frequencies())
    assert_allclose(frequencies[[1, 4]], frequencies[[2, 5]], atol=2.0)


@pytest.mark.slow
def test_transition_state_converges_with_default_criteria():
    psi4.geometry(CYCLOPENTADIENE_SHIFT)
    psi4.set_options({"basis": "def2-svp", "opt_type": "ts", "full_hess_every": 0, **IN_WATER})
    psi4.optimize("lpbevvv")
    frequencies = psi4.frequency("lpbevvv", return_wfn=True)[1].frequency_analysis["omega"].data
    assert np.count_nonzero(frequencies.imag > 50) == 1


@pytest.mark.parametrize("geometry", [WATER, pytest.param(AMIDOGEN, marks=long)], ids=["RKS", "UKS"])
def test_polarisability_equals_finite_field(geometry):
    found, expected = (way("lpbevvv", geometry, **IN_WATER) for way in (by_cphf, by_finite_field))
    assert error(found, expected) < 2e-5


@long
def test_excitation_energies_are_pyscfs():
    """PySCF 2.15 with exclude_nlc = False and eps_optical = 1.3328², on the same numbers of grid points."""
    grids = {"dft_radial_points": 75, "dft_spherical_points": 302, **nonlocal_grid(30, 86)}
    geometry = WATER + "\nno_com\nno_reorient\nsymmetry c1"
    state = psi4_jobs.wavefunction(
        "wb97x-v-fast", geometry, basis="def2-svp", save_jk=True, **IN_WATER, **grids, **TIGHT
    )
    assert_allclose(excitation_energies(state, 3, "TDA"), [0.313554, 0.3884862, 0.3978265], atol=1e-5)
    assert_allclose(excitation_energies(state, 3, "RPA"), [0.3123235, 0.388246, 0.3961735], atol=1e-5)
    assert_allclose(excitation_energies(state, 3, "TDA", triplets=True), [0.291597, 0.370702, 0.3738714], atol=1e-5)


@long
def test_stability_analysis_finds_the_broken_solution_in_a_solvent():
    options = {"reference": "uks", **IN_WATER}
    followed = psi4_jobs.energy("lpbevvv", "H 0 0 0\nH 0 0 2.5\nsymmetry c1", stability_analysis="follow", **options)
    mixed = psi4_jobs.energy("lpbevvv", "H 0 0 0\nH 0 0 2.5\nsymmetry c1", guess="gwh", guess_mix=True, **options)
    assert followed == pytest.approx(mixed, abs=1e-7)
    assert psi4.variable("SCF S^2") > 0.5


@long
def test_little_memory_computes_integrals_again_with_the_same_result():
    expected = psi4_jobs.energy("lpbevvv", CYCLOPENTADIENE_SHIFT, basis="def2-svp", scf_type="df", **IN_WATER)
    assert "computed again" not in output()
    psi4.core.set_memory_bytes(200 * 2**20, True)
    found = psi4_jobs.energy("lpbevvv", CYCLOPENTADIENE_SHIFT, basis="def2-svp", scf_type="df", **IN_WATER)
    assert "solvent's integrals are computed again" in output()
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lpbevvv_solvent": "watter"}, "nearest are: water"),
        ({"lpbevvv_solvent": 0.5}, "at least 1"),
        ({"lpbevvv_solvent": "nan"}, "at least 1"),
        ({**IN_WATER, "lpbevvv_solvent_optical": 0.9}, "optical permittivity must be"),
        ({**IN_WATER, "lpbevvv_solvent_radii": ["H", -1.0]}, "radius of H must lie"),
        ({**IN_WATER, "lpbevvv_solvent_radii": ["H"]}, "pairs of an element and a radius"),
        ({**IN_WATER, "lpbevvv_solvent_radii": ["Xy", 1.5]}, "Xy .* is no element"),
        ({**IN_WATER, "ddx": True, "ddx_solvent": "water"}, "count the solvent twice"),
        ({**IN_WATER, "pcm": True}, "count the solvent twice"),
        ({"lpbevvv_solvent": 20, "tdscf_states": 1}, "LPBEVVV_SOLVENT_OPTICAL"),
    ],
)
def test_refused_before_the_scf(options, message):
    prepare(HYDROGEN, **options)
    with pytest.raises(psi4.ValidationError, match=message):
        psi4.energy("td-lpbevvv" if "tdscf_states" in options else "lpbevvv")
    assert "iter   1" not in output()


def test_psi4s_own_methods_do_not_run_in_a_vacuum_unawares():
    prepare(HYDROGEN, **IN_WATER)
    with pytest.raises(psi4.ValidationError, match="would run in a vacuum"):
        psi4.energy("b3lyp")
