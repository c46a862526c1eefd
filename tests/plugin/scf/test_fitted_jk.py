"""Our Coulomb and exchange beside Psi4's integrals, a NumPy twin of Psi4's formula, and Psi4's own JK."""

import numpy as np
import psi4
import pytest
from psi4 import core

from psi4_jobs import (
    AMIDOGEN,
    CYCLOPENTADIENE_SHIFT,
    TIGHT,
    WATER,
    displaced,
    output,
    prepare,
    wavefunction,
    with_point_charges,
)
from psi4_lpbevvv._exchange.pairs import overlapping_pairs
from psi4_lpbevvv._exchange.three_centre import FittingSide, add_integrals
from psi4_lpbevvv._psi4.scf.hook import ScfHook
from psi4_lpbevvv._psi4.scf.switch import Switch
from psi4_lpbevvv._psi4.system import bases
from psi4_lpbevvv._scf import fitted_source
from psi4_lpbevvv._scf.fitted_source import WEAKEST_PAIR
from psi4_lpbevvv._support.memory import MIB

FITTED = {"scf_type": "df", "basis": "def2-svp", "dft_vv10_radial_points": 20, "dft_vv10_spherical_points": 50}
OURS = "Coulomb and Exchange    = PLUGIN"


def psi4s_integrals(orbital, fitting, omega=0.0):
    """(μ, ν, P), of erf(ωr)/r or else of 1/r."""
    one, helper = core.BasisSet.zero_ao_basis_set(), core.MintsHelper(orbital)
    found = (
        helper.ao_erf_eri(omega, core.IntegralFactory(fitting, one, orbital, orbital))
        if omega
        else helper.ao_eri(fitting, one, orbital, orbital)
    )
    return np.array(found).reshape(fitting.nbf(), orbital.nbf(), orbital.nbf()).transpose(1, 2, 0)


def twin(state, densities):
    """The two-electron energy of a wavefunction by Psi4's formula, with M^(−1/2) on each side."""
    orbital, fitting, functional = state.basisset(), state.get_basisset("DF_BASIS_SCF"), state.functional()
    one = core.BasisSet.zero_ao_basis_set()
    metric = np.array(core.MintsHelper(orbital).ao_eri(fitting, one, fitting, one)).reshape(2 * [fitting.nbf()])
    values, vectors = np.linalg.eigh(metric)
    kept = values > 1e-10 * values[-1]
    half = vectors[:, kept] / np.sqrt(values[kept])
    left = psi4s_integrals(orbital, fitting) @ half
    right = functional.x_alpha() * left
    if functional.is_x_lrc():
        right += functional.x_beta() * psi4s_integrals(orbital, fitting, functional.x_omega()) @ half
    exchange = sum(np.einsum("mnP,nl,lsP,sm->", left, d, right, d, optimize=True) for d in densities)
    return 0.5 * (np.tensordot(sum(densities), left, 2) ** 2).sum() - 0.5 * exchange


@pytest.mark.parametrize(
    ("geometry", "basis", "fitting", "pure"),
    [
        (WATER, "6-31g*", "cc-pvdz-jkfit", False),
        ("I 0 0 0\n@H 0.3 0.4 1.5\nH 0 1.6 0", "def2-svp", "def2-universal-jkfit", True),
        ("N 0 0 0\nN 0.5 0.6 0.7", "cc-pvtz", "cc-pvtz-jkfit", True),
        pytest.param("Ne 0 0 0\nHe 0.9 0.6 0.7", "cc-pv5z", "cc-pv5z-ri", True, marks=pytest.mark.long),
        pytest.param("Ne 0 0 0\nHe 0.9 0.6 0.7", "cc-pv5z", "cc-pvqz-ri", False, marks=pytest.mark.long),
    ],
)
def test_integrals_are_psi4s(geometry, basis, fitting, pure):
    molecule = prepare(geometry + "\nno_reorient\nsymmetry c1", puream=pure)
    orbital, auxiliary = (core.BasisSet.build(molecule, "BASIS", name, puream=pure) for name in (basis, fitting))
    pairs = overlapping_pairs(bases.converted(orbital), WEAKEST_PAIR)
    packed, found = (
        np.zeros((2, pairs.rows, auxiliary.nbf())),
        np.zeros((2, orbital.nbf(), orbital.nbf(), auxiliary.nbf())),
    )
    add_integrals(
        pairs, 0, len(pairs.members), FittingSide.of(bases.converted(auxiliary)), np.array([0.0, 0.3**-2]), packed
    )
    first, second, _ = pairs.functions()
    found[:, first, second] = found[:, second, first] = packed
    for ours, omega in zip(found, (0.0, 0.3), strict=True):
        assert np.abs(ours - psi4s_integrals(orbital, auxiliary, omega)).max() < 1e-10


@pytest.mark.parametrize(
    ("method", "geometry", "basis"),
    [
        ("lpbevvv", WATER, "6-31g*"),  # Cartesian, and one eigenvalue of the metric is dropped.
        ("wb97m-v-fast", AMIDOGEN, "def2-svp"),
        ("b3lyp-nl-fast", AMIDOGEN + "\nsymmetry c1", "6-31g*"),
        ("b97m-v-fast", "I 0 0 0\nH 0 0 1.6\n@He 0 2 0", "def2-svp"),
    ],
)
def test_energy_and_gradient_are_those_of_the_twin_and_of_psi4s_jk(method, geometry, basis, monkeypatch):
    found, densities, compute = [], {}, ScfHook._compute_energy

    def recorded(hook):  # Psi4 takes one more step after its last energy.
        densities[id(hook.wavefunction)] = [
            np.array(hook.wavefunction.Da_subset("AO")),
            np.array(hook.wavefunction.Db_subset("AO")),
        ]
        return compute(hook)

    monkeypatch.setattr(ScfHook, "_compute_energy", recorded)
    for who in ("plugin", "psi4"):
        prepare(geometry, **FITTED | TIGHT | {"basis": basis, "lpbevvv_jk": who})
        found.append(psi4.gradient(method, return_wfn=True)[1])
    ours, theirs = found
    assert output().count(OURS) == 1
    assert ours.iteration_ == theirs.iteration_
    for name in ("CURRENT ENERGY", "TWO-ELECTRON ENERGY", "DFT TOTAL ENERGY", "DFT XC ENERGY"):
        assert ours.variable(name) == pytest.approx(theirs.variable(name), abs=1e-7)
    np.testing.assert_allclose(ours.Fa_subset("AO").np, theirs.Fa_subset("AO").np, atol=1e-6)
    np.testing.assert_allclose(ours.gradient().np, theirs.gradient().np, atol=2e-6)
    assert ours.variable("TWO-ELECTRON ENERGY") == pytest.approx(twin(ours, densities[id(ours)]), abs=1e-9)


@pytest.mark.parametrize(
    "job",
    [
        "lpbevvv/6-31g*",  # One eigenvalue of the metric is dropped.
        pytest.param("lpbevvv/def2-svp", marks=pytest.mark.slow),
        pytest.param("wb97m-v-fast/def2-svp", marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_gradient_is_the_slope_of_the_energy_with_default_settings(job):
    skew = 0.05 * np.random.default_rng(0).normal(size=(3, 3))

    def run(driver, move):
        psi4.core.clean_options()
        psi4.geometry(displaced(WATER, skew + move))
        return driver(job)

    slopes = [(run(psi4.energy, move) - run(psi4.energy, -move)) / 2e-3 for move in 1e-3 * np.eye(9).reshape(9, 3, 3)]
    np.testing.assert_allclose(run(psi4.gradient, 0.0).np.ravel(), slopes, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "setting", [{"perturb_h": True, "perturb_dipole": [0, 0.01, 0.02]}, {"lpbevvv_semilocal": "psi4"}]
)
def test_gradient_has_fields_charges_and_psi4s_quadrature(setting):
    found = []
    for who in ("plugin", "psi4"):
        prepare(AMIDOGEN + "\nsymmetry c1\nno_com\nno_reorient", **FITTED | setting, lpbevvv_jk=who)
        found.append(psi4.gradient("lpbevvv", **with_point_charges()).np)
    np.testing.assert_allclose(*found, atol=1e-7)


@pytest.mark.parametrize(
    ("method", "geometry"), [("lpbevvv", WATER), ("b3lyp-nl-fast", AMIDOGEN), ("vv10-fast", WATER)]
)
def test_excitations_are_those_with_psi4s_jk(method, geometry):
    found = []
    for who in ("plugin", "psi4"):
        state = wavefunction(method, geometry, **FITTED, save_jk=True, lpbevvv_jk=who)
        found.append(
            [
                root["EXCITATION ENERGY"]
                for root in psi4.procrouting.response.scf_response.tdscf_excitations(
                    state, states=4, r_convergence=1e-6
                )
            ]
        )
    assert output().count("DFJK") > 0
    np.testing.assert_allclose(*found, atol=1e-7)


def test_a_script_gets_a_working_jk_after_the_scf_and_during_it():
    def coulomb_energy(state):
        jk = state.jk()
        jk.C_clear()
        jk.C_left_add(state.Ca_subset("SO", "OCC"))
        jk.compute()
        return 2.0 * jk.J()[0].vector_dot(state.Da())

    state = wavefunction("vv10-fast", WATER, **FITTED | TIGHT, save_jk=True)
    assert isinstance(state.jk(), core.JK)
    assert coulomb_energy(state) == pytest.approx(state.variable("TWO-ELECTRON ENERGY"), abs=1e-6)
    assert wavefunction("vv10-fast", WATER, **FITTED).jk() is None
    watched = psi4.procrouting.proc.scf_wavefunction_factory(
        "vv10-fast", core.Wavefunction.build(prepare(WATER, **FITTED | TIGHT)), "RKS"
    )
    watched.set_basisset("DF_BASIS_SCF", state.get_basisset("DF_BASIS_SCF"))
    core.set_local_option("SCF", "GUESS", "CORE")
    form_d, seen = watched.form_D, []
    watched.form_D = lambda: (form_d(), watched.iteration_ == 3 and seen.append(coulomb_energy(watched)))
    assert watched.compute_energy() == pytest.approx(state.energy(), abs=1e-8)
    assert len(seen) == 1


@pytest.mark.long
def test_little_memory_takes_the_disk_or_batches_and_less_takes_psi4s_jk(monkeypatch):
    expected = wavefunction("lpbevvv", CYCLOPENTADIENE_SHIFT, **FITTED)
    choose = Switch.choose
    # Psi4's long-range exchange has a noise.
    monkeypatch.setattr(Switch, "_take_from_parts", lambda *_: None)
    ways = (24 * MIB, "ON DISK", 1e-8), (34 * MIB, "BATCHES OF ORBITALS", 1e-8), (MIB, "because ours need", 1e-6)
    for memory, words, tolerance in ways:
        monkeypatch.setattr(fitted_source, "LARGEST_ON_DISK", 2**30 * (words == "ON DISK"))
        monkeypatch.setattr(Switch, "choose", lambda switch, _, memory=memory: choose(switch, memory))
        assert wavefunction("lpbevvv", CYCLOPENTADIENE_SHIFT, **FITTED).energy() == pytest.approx(
            expected.energy(), abs=tolerance
        )
        assert words in output()


@pytest.mark.parametrize("setting", [{"scf_type": "disk_df"}, {"ints_tolerance": 1e-7}, {"df_ints_io": "save"}])
def test_any_other_setting_takes_psi4s_jk_and_says_why(setting):
    wavefunction("lpbevvv", WATER, **FITTED | setting)
    assert f"not known to equal them with {next(iter(setting)).upper()}" in output()
    assert OURS not in output()
