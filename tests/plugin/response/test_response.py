"""Polarisabilities against finite fields, and excitation energies against PySCF."""

import subprocess

import numpy as np
import psi4
import pytest
from psi4 import core
from psi4.driver.procrouting.response import scf_response

from psi4_jobs import AMIDOGEN, HYDROGEN, PSI4_COMMAND, TIGHT, WATER, nonlocal_grid, output, prepare, wavefunction
from psi4_lpbevvv._scf.orbital_hessian import OrbitalHessian
from psi4_lpbevvv._scf.parts import NonlocalPart
from references import ROOT
from response_jobs import (
    C1,
    DIRECTION,
    by_cphf,
    by_finite_field,
    dipole_integrals,
    error,
    excitation_energies,
    flattened,
    projected,
    rotations,
    whole_spectrum,
)
from response_references import EXCITATIONS, LIKE_PYSCF

COARSE = nonlocal_grid(20, 50)
DEFAULTS = {"basis": "cc-pvdz", "scf_type": "df", "dft_radial_points": 75, "dft_spherical_points": 302}
CASES = {
    "lpbevvv, Psi4's defaults": ("lpbevvv", WATER, DEFAULTS),
    "wb97x-v-fast": ("wb97x-v-fast", WATER, COARSE),
    "rvv10": ("rvv10", WATER, COARSE),
    # With Psi4's own products for fitted long-range exchange, the first is off by 2e-3.
    "fitted exchange": ("lpbevvv", HYDROGEN, {"basis": "def2-svp", "scf_type": "df"}),
    "fitted hybrid": ("wb97x-v-fast", HYDROGEN, {"basis": "def2-svp", "scf_type": "df", **COARSE}),
    "one direction only": ("lpbevvv", HYDROGEN, {}),
    "doubly diffuse anion": ("rvv10", "-1 1\nF 0 0 0", {"basis": "d-aug-cc-pvdz", **COARSE}),
    "diffuse anion": ("lpbevvv", "-1 1\nO 0 0 0\nH 0 0 0.97", {"basis": "aug-cc-pvdz"}),
}
SLOW_CASES = {
    "wb97x-v-fast, Psi4's defaults": ("wb97x-v-fast", WATER, DEFAULTS),
    "rvv10, Psi4's defaults": ("rvv10", WATER, DEFAULTS),
    "fmm": ("lpbevvv", WATER, {"lpbevvv_algorithm": "fmm"}),
    "hydride": ("wb97x-v-fast", "-1 1\nH 0 0 0", {"basis": "d-aug-cc-pvtz"}),
    "LDA": ("svwn-fast", WATER, {"dft_vv10_b": 5.9, **COARSE}),
    "ECP and ghost": ("lpbevvv", "I 0 0 0\nH 0 0 1.6\n@He 0 2.5 0", {"basis": "def2-svp"}),
}


@pytest.mark.parametrize(
    ("method", "geometry", "options"),
    [
        *(pytest.param(*case, id=name) for name, case in CASES.items()),
        *(pytest.param(*case, id=name, marks=pytest.mark.slow) for name, case in SLOW_CASES.items()),
    ],
)
def test_polarisability_equals_finite_fields(method, geometry, options):
    assert error(by_cphf(method, geometry, **options), by_finite_field(method, geometry, **options)) < 5e-5


@pytest.mark.parametrize(
    ("method", "geometry", "options"),
    [
        pytest.param("wb97m-v-fast", WATER, COARSE, id="wb97m-v-fast"),
        pytest.param("r2scan-rvv10", AMIDOGEN, COARSE, id="r2scan-rvv10, UKS"),
        pytest.param("wb97m-v-fast", AMIDOGEN, COARSE, id="wb97m-v-fast, UKS", marks=pytest.mark.long),
        pytest.param("r2scan-rvv10", WATER, DEFAULTS | COARSE, id="r2scan-rvv10", marks=pytest.mark.long),
        # One orbital: τ is at its lower bound everywhere.
        pytest.param("r2scan-rvv10", HYDROGEN, {"basis": "aug-cc-pvdz", **COARSE}, id="one orbital"),
        pytest.param("wb97m-v-fast", "0 2\nH 0 0 0", {"basis": "aug-cc-pvdz", **COARSE}, id="one electron"),
        pytest.param("wb97m-v-fast", "-1 1\nF 0 0 0", {"basis": "d-aug-cc-pvdz", **COARSE}, id="anion"),
        *(
            pytest.param(method, geometry, DEFAULTS, id=f"{method}, {shell}, Psi4's defaults", marks=pytest.mark.slow)
            for method in ("wb97m-v-fast", "b97m-v-fast", "scan-rvv10", "r2scan-rvv10")
            for shell, geometry in (("RKS", WATER), ("UKS", AMIDOGEN))
        ),
    ],
)
@pytest.mark.long
def test_polarisability_of_a_meta_gga_equals_finite_fields(method, geometry, options):
    assert error(by_cphf(method, geometry, **options), by_finite_field(method, geometry, **options)) < 5e-5


@pytest.mark.parametrize("method", ["lpbevvv", "wb97x-v-fast", "rvv10"])
@pytest.mark.long
def test_polarisability_at_small_b_needs_the_term(method, monkeypatch):
    options = {"dft_vv10_b": 1.0, **COARSE}
    expected = by_finite_field(method, WATER, **options)
    assert error(by_cphf(method, WATER, **options), expected) < 5e-5
    monkeypatch.setattr(NonlocalPart, "response", lambda *_: None)
    assert error(by_cphf(method, WATER, **options), expected) > 1e-3


@pytest.mark.parametrize("method", ["lpbevvv", "rvv10"])
@pytest.mark.long
def test_cphf_of_an_open_shell_equals_finite_fields(method):
    options = {"dft_vv10_b": 1.0, "scf_type": "df", **COARSE}
    state = wavefunction(method, AMIDOGEN + C1, save_jk=True, **options, **TIGHT)
    sides = [x for dipole in dipole_integrals(state) for x in projected(state, [core.Matrix.from_array(dipole)] * 2)]
    solutions = state.cphf_solve(sides, 1e-6, 30, 0)
    assert state.cphf_converged()
    tensor = -2.0 * flattened(state, sides) @ flattened(state, solutions).T
    assert error(tensor @ DIRECTION, by_finite_field(method, AMIDOGEN, **options)) < 5e-5


def test_polarisability_of_an_open_shell():
    assert error(by_cphf("lpbevvv", AMIDOGEN), by_finite_field("lpbevvv", AMIDOGEN)) < 5e-5


def test_polarisability_of_a_users_functional():
    expected = by_cphf("vv10-fast", HYDROGEN, **COARSE)
    mine = {"name": "mine-fast", "xc_functionals": {"GGA_XC_VV10": {}}}
    psi4.core.clean_variables()
    psi4.properties("scf", dft_functional=mine, properties=["dipole_polarizabilities"])
    assert psi4.variable("DIPOLE POLARIZABILITY ZZ") * DIRECTION[2] == pytest.approx(expected[2], rel=1e-7)


def test_polarisability_of_a_users_meta_gga_with_its_own_parameters():
    mine = {
        "name": "mine-fast",
        "x_functionals": {"MGGA_X_TPSS": {"alpha": 0.9, "tweak": {"_kappa": 0.5}}},
        "x_hf": {"alpha": 0.1},
        "c_functionals": {"MGGA_C_TPSS": {}},
    }
    options = {"dft_vv10_b": 5.0, "arguments": {"dft_functional": mine}, **COARSE}
    assert error(by_cphf("scf", WATER, **options), by_finite_field("scf", WATER, **options)) < 5e-5


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_cphf_meets_its_tolerance_with_the_exact_products(tolerance):
    """On Psi4's default grid, the solver's own products are on a coarser one."""
    state = wavefunction("rvv10", WATER, save_jk=True, **DEFAULTS | {"basis": "6-31g"}, **COARSE)
    sides = projected(state, [core.Matrix.from_array(np.tensordot(DIRECTION, dipole_integrals(state), 1))])
    residual = flattened(state, state.cphf_Hx(state.cphf_solve(sides, tolerance, 30, 2))) - flattened(state, sides)
    assert np.linalg.norm(residual) < tolerance * np.linalg.norm(flattened(state, sides))
    assert "after exact products" in output()


def test_unconverged_cphf_is_an_error():
    with pytest.raises(psi4.ConvergenceError, match="SOLVER_MAXITER"):
        by_cphf("lpbevvv", WATER, solver_maxiter=2)
    assert "Max Residual" in output()


@pytest.mark.parametrize(
    ("geometry", "reference", "states"),
    [
        pytest.param(WATER + C1, "rks", ["singlets"], id="closed"),
        pytest.param(AMIDOGEN, "uks", ["doublet"], id="open"),
        pytest.param(WATER, "uks", ["singlets", "triplets"], id="closed as UKS", marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_products_give_pyscfs_excitation_energies(geometry, reference, states):
    state = wavefunction("wb97x-v-fast", geometry, reference=reference, save_jk=True, **LIKE_PYSCF, **TIGHT)
    for kind, found in whole_spectrum(state).items():
        expected = sorted(energy for name in states for energy in EXCITATIONS["wb97x-v"][name, kind])[:4]
        assert found[:4] == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(
    ("functional", "symmetry"),
    [("wb97x-v", ""), ("wb97m-v", ""), ("wb97m-v", C1)],
    ids=["wb97x-v", "wb97m-v", "wb97m-v in C1"],
)
@pytest.mark.parametrize("geometry", [WATER, AMIDOGEN], ids=["closed", "open"])
@pytest.mark.long
def test_tddft_gives_pyscfs_excitation_energies(geometry, functional, symmetry):
    state = wavefunction(f"{functional}-fast", geometry + symmetry, save_jk=True, **LIKE_PYSCF)
    for (states, kind), expected in EXCITATIONS[functional].items():
        if (states == "doublet") == (geometry == AMIDOGEN):
            found = excitation_energies(state, 5 if symmetry else 8, kind, triplets=states == "triplets")
            assert found[:4] == pytest.approx(expected, abs=2e-5)


@pytest.mark.long
def test_states_of_a_diffuse_anion_are_those_of_the_exact_products():
    """The coarse grid of the solver must neither lose a Rydberg state nor make one up."""
    options = DEFAULTS | COARSE | {"basis": "d-aug-cc-pvdz"}
    state = wavefunction("wb97m-v-fast", "-1 1\nH 0 0 0" + C1, save_jk=True, **options)
    for kind, expected in whole_spectrum(state).items():
        assert expected[0] > 0.0
        assert excitation_energies(state, 5, kind) == pytest.approx(expected[:5], abs=1e-7)


def test_transition_moments_are_those_of_psi4s_own_solver():
    def strengths():
        states = scf_response.tdscf_excitations(state, states=4, r_convergence=1e-6)
        return [found[f"OSCILLATOR STRENGTH ({gauge})"] for found in states for gauge in ("LEN", "VEL")]

    state = wavefunction("rvv10", WATER, save_jk=True, dft_radial_points=20, dft_spherical_points=50, **COARSE)
    found, hook = strengths(), state._lpbevvv_response
    del state._lpbevvv_response  # Psi4's solver now runs on our products.
    assert found == pytest.approx(strengths(), abs=1e-6)
    assert max(found) > 0.1
    assert hook._latest


def test_more_states_than_the_basis_has():
    state = wavefunction("td-lpbevvv", HYDROGEN, basis="sto-3g", tdscf_states=[16])
    assert state.has_variable("TD-DFT ROOT 0 -> ROOT 1 EXCITATION ENERGY")
    assert not state.has_variable("TD-DFT ROOT 0 -> ROOT 2 EXCITATION ENERGY")


def test_unconverged_states_are_an_error():
    with pytest.raises(psi4.driver.p4util.TDSCFConvergenceError):
        wavefunction("td-lpbevvv", WATER, tdscf_states=[1], tdscf_maxiter=1)


def test_every_route_to_tddft_has_the_term():
    def lowest(state):
        return state.variable("TD-DFT ROOT 0 -> ROOT 1 EXCITATION ENERGY")

    options = {"tdscf_states": [1], "dft_vv10_b": 1.0}
    ground_state = wavefunction("lpbevvv", HYDROGEN + C1, **options)
    expected = whole_spectrum(ground_state)["RPA"][0]
    assert lowest(psi4.tdscf(ground_state)) == pytest.approx(expected, abs=1e-7)
    given = psi4.energy("td-lpbevvv", ref_wfn=ground_state, return_wfn=True)[1]
    assert lowest(given) == pytest.approx(expected, abs=1e-7)
    excited = wavefunction("td-lpbevvv", HYDROGEN + C1, **options)
    assert lowest(excited) == pytest.approx(expected, abs=1e-7)
    assert excited.iteration_ == ground_state.iteration_  # The same default thresholds.


@pytest.mark.parametrize("reference", ["rks", "uks"])
def test_short_memory_splits_the_batch_and_changes_nothing(reference, monkeypatch):
    state = wavefunction("lpbevvv", WATER, reference=reference, save_jk=True)
    trials = rotations(state, 0, np.random.default_rng(1).normal, 3)
    expected = flattened(state, state.cphf_Hx(trials))

    sizes, operators = [], OrbitalHessian.operators
    monkeypatch.setattr(
        OrbitalHessian, "operators", lambda own, x, whole: sizes.append(len(x)) or operators(own, x, whole)
    )
    core.set_memory_bytes(state._lpbevvv_response._budget.reserved + 1000, True)
    assert flattened(state, state.cphf_Hx(trials)) == pytest.approx(expected, abs=1e-9)
    assert sizes == [1, 1, 1]


def test_states_that_cannot_fit_into_the_memory_are_refused_before_the_scf():
    prepare(WATER + C1, basis="aug-cc-pvqz", scf_type="direct", tdscf_states=[800])
    core.set_memory_bytes(300 * 2**20, True)
    with pytest.raises(MemoryError, match=r"Raise the memory to at least.*TDSCF_STATES"):
        psi4.energy("td-lpbevvv")
    assert "iter " not in output()


def test_psi4_chooses_its_algorithm_for_the_memory_that_the_states_leave(monkeypatch):
    """Psi4 decides between memory and disk when it builds its JK, and fails if that then gets less."""
    build, offered = core.JK.build, []
    monkeypatch.setattr(core.JK, "build", lambda *a, **k: offered.append(k["memory"]) or build(*a, **k))
    for states in (0, 800):
        prepare(WATER + C1, basis="aug-cc-pvdz", tdscf_states=[states], tdscf_tda=True)
        core.set_memory_bytes(300 * 2**20, True)
        state = psi4.energy("lpbevvv", return_wfn=True)[1]
        assert state.memory_jk_ == pytest.approx(offered[-1], rel=1e-3)
    assert offered[-1] < offered[0]


@pytest.mark.parametrize("scf_type", ["df", "pk", pytest.param("direct", marks=pytest.mark.slow)])
@pytest.mark.long
def test_states_asked_for_after_the_scf_take_their_memory_from_the_integrals(scf_type):
    state = wavefunction("lpbevvv", WATER + C1, basis="cc-pvdz", scf_type=scf_type, save_jk=True, lpbevvv_jk="psi4")
    expected = whole_spectrum(state)["TDA"]
    reserved, offered = state._lpbevvv_response._budget.reserved, state.memory_jk_
    # The new integrals must be those of the SCF, whatever the options are by now.
    psi4.set_options({"scf_type": "cd", "wcombine": True, "ints_tolerance": 1e-3})
    core.set_memory_bytes(reserved + 2**20, True)
    with pytest.raises(MemoryError, match=r"Raise the memory to at least.*TDSCF_STATES"):
        excitation_energies(state, 90, "TDA")
    core.set_memory_bytes(reserved + 10 * 2**20, True)
    assert excitation_energies(state, 90, "TDA") == pytest.approx(expected[:90], abs=1e-6)
    assert 8 * offered > 10 * 2**20
    assert ("to make room for the states, the integrals get 4 MiB" in output()) == (scf_type != "direct")


def test_a_scripts_own_integrals_are_never_replaced():
    state = wavefunction("lpbevvv", WATER + C1, basis="cc-pvdz", save_jk=True)
    own = state.jk()
    state.set_jk(own)
    core.set_memory_bytes(state._lpbevvv_response._budget.reserved + 10 * 2**20, True)
    excitation_energies(state, 90, "TDA")
    assert state.jk() is own


def test_rotations_with_and_without_blocks_can_follow_each_other():
    """Psi4's JK would crash on that."""
    state = wavefunction("lpbevvv", WATER, save_jk=True, **TIGHT)
    dipole = core.MintsHelper(state.basisset())
    (plain,) = projected(state, [dipole.ao_dipole()[2]])
    (blocked,) = projected(state, [dipole.so_dipole()[2]])
    sides = [plain, blocked, plain]
    values = [side.vector_dot(x) for side, x in zip(sides, state.cphf_solve(sides, 1e-6, 30, 0), strict=True)]
    assert values == pytest.approx([values[0]] * 3, rel=1e-8)
    assert values[0] < -1.0


@pytest.mark.long
def test_sample_of_excited_states():
    command = [PSI4_COMMAND, ROOT / "samples/excited-states/tddft.dat", "sample.out"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.count("PASSED") == 2
