"""Our quadrature of the semilocal part beside Psi4's, its cheap steps, and its gradient beside finite differences."""

import numpy as np
import psi4
import pytest
from psi4.driver.procrouting import dft

from psi4_jobs import (
    AMIDOGEN,
    TIGHT,
    WATER,
    displaced,
    energy,
    gradient,
    nonlocal_grid,
    output,
    prepare,
    s22,
    wavefunction,
)
from psi4_lpbevvv._psi4.scf import hook
from psi4_lpbevvv._psi4.scf.hook import ScfHook
from psi4_lpbevvv._psi4.settings import semilocal
from psi4_lpbevvv._psi4.system.matrices import for_each_spin
from psi4_lpbevvv._scf import steps
from psi4_lpbevvv._scf.parts import SemilocalPart
from psi4_lpbevvv._semilocal import libxc

DEFAULT_GRID = {"dft_radial_points": 75, "dft_spherical_points": 302, "scf_type": "df"}
QUICK_TERM = nonlocal_grid(20, 38)
OURS = "Semilocal Part          = PLUGIN"
AMMONIA = "N 0 0 0.1\nH 0.94 0 -0.28\nH -0.47 0.8140638796 -0.28\nH -0.47 -0.8140638796 -0.28"
PRUNINGS = (
    "flat",
    "robust",
    "treutler",
    "p_slater",
    "d_slater",
    "log_slater",
    "p_gaussian",
    "d_gaussian",
    "log_gaussian",
)
long, slow = pytest.mark.long, pytest.mark.slow


def case(name, method, geometry, marks=(), **options):
    return pytest.param(method, geometry, options, id=name, marks=marks)


JOBS = [
    case("LDA", "svwn-fast", WATER, dft_vv10_b=5.9),
    case("open-shell LDA", "svwn-fast", AMIDOGEN, dft_vv10_b=5.9),
    case("Cartesian basis", "lpbevvv", AMIDOGEN, basis="6-31g*", dft_omega=0.25),
    case("default grid", "wb97m-v-fast", WATER, **DEFAULT_GRID),
    case("no beta electron", "r2scan-rvv10", "0 2\nH", basis="aug-cc-pvdz"),
    case(
        "diffuse anion",
        "wb97m-v-fast",
        "-1 1\nO\nH 1 0.97",
        long,
        basis="d-aug-cc-pvtz",
        df_basis_scf="aug-cc-pvtz-jkfit",
        **DEFAULT_GRID,
    ),
    case("h functions", "b97m-v-fast", "Ne", long, basis="cc-pv5z", scf_type="df"),
    case("ECP", "r2scan-rvv10", "I\nH 1 1.6", basis="def2-svp", scf_type="df"),
    case("heavy core", "rvv10", "Br\nBr 1 2.3", long, basis="def2-svp", **DEFAULT_GRID),
    case("ghost", "b97m-v-fast", "He 0 0 0\n@He 0 0 1.5"),
    case("symmetric top", "rvv10", AMMONIA),
    case("spherical top", "rvv10", s22(8, "monoA-unCP")),
    case("D2h", "b97m-v-fast", s22(9, "monoA-unCP"), basis="sto-3g"),
    case("fixed frame", "rvv10", "O 1 2 3.1173\nH 1 2.7572 2.5308\nH 1 1.2428 2.5308\nno_com\nno_reorient"),
    case(
        "other schemes", "rvv10", WATER, dft_nuclear_scheme="becke", dft_radial_scheme="mura", dft_bs_radius_alpha=1.3
    ),
    case("negative weights", "rvv10", WATER, dft_spherical_points=230, dft_nuclear_scheme="naive"),
    case("density tolerance", "b97m-v-fast", AMIDOGEN, dft_density_tolerance=1e-4),
    *(case(scheme, "rvv10", WATER, long, dft_pruning_scheme=scheme, dft_spherical_points=302) for scheme in PRUNINGS),
    case("benzene dimer", "wb97m-v-fast", s22(11), slow, basis="def2-svp", **DEFAULT_GRID),
]


@pytest.mark.parametrize(("method", "geometry", "options"), JOBS)
def test_wavefunction_equals_that_of_psi4s_quadrature(method, geometry, options):
    settings = {**QUICK_TERM, "d_convergence": 1e-8, **options}
    ours = wavefunction(method, geometry, **settings)
    assert OURS in output()
    theirs = wavefunction(method, geometry, lpbevvv_semilocal="psi4", **settings)
    assert "Psi4 integrates the semilocal part, because LPBEVVV_SEMILOCAL says so" in output()
    assert ours.energy() == pytest.approx(theirs.energy(), abs=1e-8)
    assert ours.scalar_variables().keys() == theirs.scalar_variables().keys()
    for name in ("DFT XC ENERGY", "DFT VV10 ENERGY", "DFT FUNCTIONAL TOTAL ENERGY", "GRID ELECTRONS BETA"):
        assert ours.variable(name) == pytest.approx(theirs.variable(name), abs=1e-6), name
    for name in ("epsilon_a", "epsilon_b", "Va", "Vb"):
        found, expected = (np.concatenate([b.ravel() for b in getattr(w, name)().nph]) for w in (ours, theirs))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    "options",
    [
        {"dft_nuclear_scheme": "stratmann"},
        {"dft_grid_name": "sg1"},
        {"dft_grac_shift": 0.1},
        {"dft_weights_tolerance": 1e-5},
        {"dft_basis_tolerance": 1e-6},
    ],
    ids=lambda options: next(iter(options)),
)
def test_any_other_setting_takes_psi4s_quadrature_and_says_why(options):
    expected = energy("b3lyp-nl", WATER, **QUICK_TERM, **options)
    assert energy("b3lyp-nl-fast", WATER, **QUICK_TERM, **options) == pytest.approx(expected, abs=1e-6)
    assert f"semilocal part, because ours is not known to equal it with {next(iter(options)).upper()}" in output()


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize(
    ("definition", "options", "is_direct"),
    [
        ("svwn", {}, True),
        ("wb97m-v", {"dft_density_tolerance": 1e-9}, True),
        ("wb97x-v", {"dft_omega": 0.2}, True),
        ("b2plyp", {}, True),
        (
            {"name": "tweaked", "x_functionals": {"GGA_X_PBE": {"tweak": {"_kappa": 0.9}}}, "c_functionals": {}},
            {},
            False,
        ),
    ],
    ids=["LDA", "threshold", "range separation", "mixture", "tweaked"],
)
def test_libxc_is_called_directly_only_where_it_gives_psi4s_values(definition, options, is_direct, spins):
    psi4.set_options({"scf_type": "pk", **options})
    functional = dft.build_superfunctional(definition, spins == 1)[0]
    found = semilocal._in_psi4(functional, spins)
    through_psi4 = semilocal._through_psi4(functional, semilocal._family(functional), spins)
    assert (found.evaluator.__module__ != semilocal.__name__) == is_direct
    variables, results = 1.7 * libxc._probes(spins)[:, 1::3], np.zeros((2, 4 * spins, 133))
    for each, out in zip((found, through_psi4), results, strict=True):
        each.evaluator(200)(variables, out)
    np.testing.assert_allclose(*results, rtol=1e-10)


SCATTERED = "O 0 0 0\nH 0.96 0 0\nH -0.24 0.93 0.1\nHe 14 0 0\nNe 0 14 0"  # No block of points sees all functions.


@pytest.mark.parametrize("reference", ["rks", "uks"])
def test_psi4s_grid_comes_back_right_where_it_screens_functions(reference):
    state = wavefunction("b97m-v-fast", SCATTERED, reference=reference, d_convergence=1e-8, **QUICK_TERM)
    assert OURS in output()
    densities, potential = for_each_spin(state, "D"), state.V_potential()
    found = [density.clone() for density in densities]
    potential.set_D(densities)
    potential.compute_V(found)
    for matrix, expected in zip(found, for_each_spin(state, "V"), strict=True):
        np.testing.assert_allclose(matrix.np, expected.np, atol=1e-6)


def test_soscf_is_right_where_psi4s_grid_screens_functions():
    expected = energy("rvv10", SCATTERED, **QUICK_TERM)
    assert energy("rvv10", SCATTERED, soscf=True, **QUICK_TERM) == pytest.approx(expected, abs=1e-7)
    assert "SOKS, nmicro" in output()


def test_short_memory_gives_up_cheap_steps_and_then_the_quadrature():
    settings, found = {"dft_radial_points": 99, "dft_spherical_points": 590, **QUICK_TERM}, []
    for mebibytes in (2000, 28, 20):
        psi4.core.set_memory_bytes(mebibytes * 2**20, True)
        found.append(energy("pbe-rvv10l", "Li 0 0 0\nH 0 0 1.6\nHe 0.2 2 0.3\nsymmetry c1", **settings))
        notes = ["takes no cheap steps" in output(), "MiB more memory" in output()]
        assert notes == [mebibytes <= 28, mebibytes <= 20]
    assert np.ptp(found) < 1e-8


# The bases are large enough for cheap steps, which need 50 orbital rotations.
HARD = [
    case("radical", "wb97m-v-fast", AMIDOGEN, basis="def2-tzvp"),
    case("anion", "lpbevvv", "-1 1\nC\nN 1 1.18", long, basis="def2-svpd"),
    case("stretched bonds", "b3lyp-nl-fast", "O\nH 1 1.6\nH 1 1.6 2 104", long, basis="def2-tzvp"),
    case("transition metal", "wb97m-v-fast", "0 6\nCr\nH 1 1.66", long, basis="def2-svp"),
    case("nearly dependent basis", "wb97m-v-fast", s22(10), slow, basis="def2-tzvppd", d_convergence=1e-8),
    case("no DIIS history", "rvv10", WATER, basis="def2-tzvp", scf_initial_accelerator="none"),
]


@pytest.mark.parametrize(("method", "geometry", "options"), HARD)
def test_cheap_steps_reach_the_same_state_and_end_on_an_exact_build(method, geometry, options, monkeypatch):
    builds, original, settings = [], SemilocalPart.build, DEFAULT_GRID | QUICK_TERM | options
    monkeypatch.setattr(
        SemilocalPart,
        "build",
        lambda part, d: builds.append(ScfHook._latest().wavefunction.iteration_) or original(part, d),
    )
    gaps, gap = {}, hook.Psi4Iterations.gap

    def noted_gap(scf, is_guess):
        gaps.setdefault(scf._psi4.iteration_, found := gap(scf, is_guess))
        return found

    monkeypatch.setattr(hook.Psi4Iterations, "gap", noted_gap)
    cheap = wavefunction(method, geometry, **settings)
    assert builds[-1] == cheap.iteration_
    # A step whose occupation is in doubt must be exact, as water's first is without ADIIS.
    exact_builds = sum(gaps[iteration] >= steps._SAFE_GAP for iteration in builds)
    monkeypatch.setattr(hook, "allows_cheap_steps", lambda _threshold: False)
    exact = wavefunction(method, geometry, **settings)
    assert cheap.energy() == pytest.approx(exact.energy(), abs=1e-8)
    assert cheap.iteration_ <= exact.iteration_ + 1
    assert exact_builds <= 0.5 * cheap.iteration_


@pytest.mark.parametrize("basis", ["6-31g", pytest.param("def2-tzvp", marks=long)])
@pytest.mark.parametrize("method", ["lpbevvv", "b97m-v-fast"])
@pytest.mark.parametrize("geometry", ["@He 0 0 0\nNe 0 0 3.0", "1 1\nLi 0 0 0\nHe 0 0 1.9"], ids=["ghost", "cation"])
@pytest.mark.long
def test_cheap_steps_converge_where_empty_functions_feel_the_term_strongly(geometry, method, basis, monkeypatch):
    """The cut-off drops the cation's flat tail, with which even exact builds take a random number of steps."""
    settings = DEFAULT_GRID | TIGHT | {"basis": basis, "maxiter": 20, "scf_type": "pk", "dft_vv10_rho_cutoff": 1e-7}
    cheap = wavefunction(method, geometry + "\nsymmetry c1", **settings)
    assert cheap.iteration_ < 20
    monkeypatch.setattr(hook, "allows_cheap_steps", lambda _threshold: False)
    assert cheap.iteration_ <= wavefunction(method, geometry + "\nsymmetry c1", **settings).iteration_ + 1


MOLECULES = [
    case("HI", "wb97m-v-fast", "I 0 0 0\nH 0 0 1.61", long),
    case("BiH", "wb97m-v-fast", "0 3\nBi 0 0 0\nH 0 0 1.8", long),
    case("CrH", "wb97m-v-fast", "0 6\nCr 0 0 0\nH 0 0 1.66", long),
    case("NH2", "r2scan-rvv10", "0 2\nN 0 0.03 0.14\nH 0.1 0.84 -0.5\nH 0 -0.76 -0.45", long),
    case(
        "coarse grid",
        "lpbevvv",
        "O 0 0 0.1\nH 0.1 0.8 -0.5\nH 0 -0.7 -0.4\nHe 2 0.3 0.2",
        basis="6-31g",
        dft_radial_points=25,
        dft_spherical_points=50,
    ),
]


@pytest.mark.parametrize(("method", "geometry", "options"), MOLECULES)
def test_gradient_equals_finite_differences_and_adds_up_to_zero(method, geometry, options):
    """A diatomic molecule is stretched along its axis: about that axis, Psi4 turns its grid at will.

    The integrals are exact, because Psi4's fitted long-range exchange has a noise of up to 1e-8 Eh.
    """
    settings = DEFAULT_GRID | {"basis": "def2-svp", "scf_type": "pk"} | options
    move = np.random.default_rng(0).normal(size=(sum(len(line.split()) == 4 for line in geometry.splitlines()), 3))
    move[:, :2] *= len(move) > 2
    move /= np.linalg.norm(move)
    found = gradient(method, displaced(geometry, 0 * move), **settings)
    assert "Semilocal Gradient" in output()
    assert "finite differences" not in output()
    step = 5e-4
    ahead, behind = (energy(method, displaced(geometry, t * move), **settings, **TIGHT) for t in (step, -step))
    assert np.vdot(found, move) == pytest.approx((ahead - behind) / (2 * step), abs=1e-6)
    assert np.abs(found.sum(axis=0)).max() < 1e-7


@pytest.mark.parametrize("geometry", [AMIDOGEN, AMMONIA, s22(9, "monoA-unCP")], ids=["C2v", "C3v", "D2h"])
def test_symmetry_changes_no_gradient(geometry):
    molecule = prepare(geometry, basis="sto-3g", **QUICK_TERM)
    found = psi4.gradient("b97m-v-fast").np
    assert molecule.schoenflies_symbol() != "c1"
    molecule.reset_point_group("c1")
    np.testing.assert_allclose(found, psi4.gradient("b97m-v-fast").np, atol=1e-7)


@slow
def test_frequencies_of_the_water_dimer_equal_those_from_energies():
    """With Psi4's JK, the noise of its fitted long-range exchange would move those from energies by 25 cm⁻¹."""
    prepare(s22(2), g_convergence="gau_tight", geom_maxiter=80, **DEFAULT_GRID)
    psi4.optimize("lpbevvv")
    found = [psi4.frequency("lpbevvv", dertype=level, return_wfn=True)[1].frequencies().np for level in (1, 0)]
    print(*found, sep="\n")
    np.testing.assert_allclose(*found, atol=1.0)
