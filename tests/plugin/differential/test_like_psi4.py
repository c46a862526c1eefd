"""Our methods get what Psi4 gives its own: defaults, settings off the main path, and the right derivative.

Numbers written out here are from Psi4's own functional on the same job.
"""

from pathlib import Path

import numpy as np
import psi4
import pytest
from psi4.driver.procrouting import dft, proc

from psi4_jobs import AMIDOGEN, HYDROGEN, TIGHT, WATER, energy, gradient, nonlocal_grid, output, prepare
from psi4_lpbevvv._functionals import FUNCTIONALS
from psi4_lpbevvv._psi4.settings import gradients as analytic
from psi4_lpbevvv._psi4.settings.options import of_scf

FRAME = "\nsymmetry c1\nno_com\nno_reorient"
FLUORIDE = "F 0 0 0\nH 0 0 0.95" + FRAME
DEFAULTS = {"basis": "def2-svp", "scf_type": "df", "dft_radial_points": 75, "dft_spherical_points": 302}
COARSE = nonlocal_grid(25, 50)
NUMERICAL = "A gradient will take finite differences"


class Reached(Exception):
    pass


def thresholds(call, monkeypatch):
    """Those in force when the first SCF starts."""

    def stop(wavefunction):
        raise Reached([psi4.core.get_option("SCF", name) for name in ("E_CONVERGENCE", "D_CONVERGENCE")])

    monkeypatch.setattr(psi4.core.HF, "compute_energy", stop)
    prepare(HYDROGEN, dft_vv10_radial_points=10)
    with pytest.raises(Reached) as raised:
        call()
    return raised.value.args[0]


@pytest.mark.parametrize("name", ["scf", "lpbevvv", "rvv10", "b3lyp-nl-fast"])
@pytest.mark.parametrize("driver", ["energy", "gradient", "properties"])
def test_default_thresholds_are_those_of_psi4s_functionals(driver, name, monkeypatch):
    arguments = {"properties": ["DIPOLE"]} if driver == "properties" else {}
    ours, theirs = (thresholds(lambda n=n: getattr(psi4, driver)(n, **arguments), monkeypatch) for n in (name, "b3lyp"))
    assert ours == theirs


def test_hydroxyl_radical_converges_with_the_defaults():
    found = energy("wb97m-v-fast", "0 2\nO 0 0 0\nH 0.3 0.5 0.78" + FRAME, **DEFAULTS)
    assert found == pytest.approx(-75.6387815, abs=2e-6)  # The unpaired electron may point anywhere on the grid.
    assert psi4.variable("SCF ITERATIONS") <= 15


def test_iterations_follow_psi4s_from_the_guess_on():
    for name in ("b3lyp-nl", "b3lyp-nl-fast"):
        energy(name, WATER, fail_on_maxiter=False, **COARSE)  # Then no build is spared.
    energies = [float(line.split(":")[1].split()[0]) for line in output().splitlines() if "RKS iter" in line]
    np.testing.assert_allclose(*np.split(np.array(energies), 2), atol=1e-6, rtol=0)


@pytest.mark.parametrize("geometry", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
def test_as_many_iterations_as_psi4(geometry):
    counts = []
    for name in ("b3lyp-nl", "b3lyp-nl-fast"):
        energy(name, geometry, **COARSE)
        counts.append(psi4.variable("SCF ITERATIONS"))
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    "parameters",
    [
        {"dft_vv10_b": 0.5},
        # Here the SCF is chaotic, Psi4's own too, so only its first steps can be compared.
        {"dft_vv10_b": 0.07, "dft_vv10_c": 0.7, "maxiter": 4, "fail_on_maxiter": False},
        {"dft_vv10_rho_cutoff": 1e-3},
    ],
    ids=["small b", "tiny b and large C", "cutoff"],
)
@pytest.mark.parametrize("grid", [COARSE, pytest.param({}, marks=pytest.mark.slow)], ids=["coarse", "default"])
@pytest.mark.long
def test_unusual_parameters(parameters, grid):
    options = {"e_convergence": 1e-9, "d_convergence": 1e-7, "basis": "def2-svp", **parameters, **grid}
    ours, theirs = (energy(n, "F 0 0 0\nH 0.3 0.4 0.78" + FRAME, **options) for n in ("wb97m-v-fast", "wb97m-v"))
    assert ours == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_entry_in_the_table_of_functionals_has_its_term(name):
    expected = energy(name, HYDROGEN, **COARSE)
    assert psi4.energy("scf", dft_functional=dict(dft.functionals[name])) == pytest.approx(expected, abs=1e-10)


def test_soscf_with_a_post_scf_term():
    options = {"soscf": True, "dft_vv10_postscf": True, "d_convergence": 1e-8, **DEFAULTS, **COARSE}
    ours, theirs = (energy(name, FLUORIDE, **options) for name in ("b3lyp-nl-fast", "b3lyp-nl"))
    assert ours == pytest.approx(theirs, abs=1e-6)


def test_gradient_of_an_lda():
    found = gradient("svwn-fast", FLUORIDE, dft_vv10_b=5.9, **DEFAULTS, **COARSE)
    assert found[1, 2] == pytest.approx(0.019091, abs=2e-5)  # Psi4's differences err by 1e-5.
    assert NUMERICAL not in output()


def test_lda_with_grac():
    options = {"dft_vv10_b": 5.9, "dft_grac_shift": 0.1, **COARSE}
    assert energy("svwn-fast", HYDROGEN, **options) == pytest.approx(energy("svwn", HYDROGEN, **options), abs=1e-6)


@pytest.mark.long
def test_gradient_with_a_fractional_occupation():
    options = {**DEFAULTS, **COARSE, "basis": "6-31g", "reference": "uks"}
    found = gradient("b3lyp-nl-fast", FLUORIDE, frac_start=2, frac_occ=[5], frac_val=[0.5], **options)
    assert found[1, 2] == pytest.approx(-0.028063, abs=2e-6)
    assert f"with FRAC_START 2. {NUMERICAL}" in output()


def test_fitted_gradient_without_beta_electrons():
    found = gradient("b3lyp-nl-fast", "1 2\nH 0 0 0\nH 0 0 1.1" + FRAME, **DEFAULTS, **COARSE)
    assert found[1, 2] == pytest.approx(-0.001936, abs=2e-6)
    assert "without beta electrons" in output()


@pytest.mark.parametrize("geometry", ["H", "0 3\nH\nH 1 2"])
def test_fitted_and_exact_gradients_agree_without_beta_electrons(geometry):
    exact = gradient("lpbevvv", geometry, dft_radial_points=75, dft_spherical_points=302)
    assert NUMERICAL not in output()
    np.testing.assert_allclose(gradient("lpbevvv", geometry, **DEFAULTS | {"basis": "6-31g"}), exact, atol=3e-5)


@pytest.mark.long
def test_fitted_gradient_with_auxiliary_functions_beyond_libint():
    if analytic._differentiates_integrals(6, True):
        pytest.skip("this Psi4 differentiates the i functions of silver's fitting basis")
    options = {"basis": "def2-svp", "scf_type": "df", **nonlocal_grid(15, 26)}
    ours, theirs = (gradient(name, "Ag 0 0 0\nH 0 0 1.6", **options) for name in ("vv10-fast", "vv10"))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert "angular momentum 6" in output()


def test_gradient_of_a_dictionary_falls_back_too():
    prepare(HYDROGEN, dft_vv10_postscf=True, **COARSE)
    found = psi4.gradient("scf", dft_functional={**dft.functionals["vv10"], "name": "mine-fast"})
    np.testing.assert_allclose(found, psi4.gradient("vv10"), atol=1e-6)


def test_gradient_on_a_grid_that_is_held_fixed():
    found = gradient("vv10-fast", HYDROGEN, dft_nuclear_scheme="stratmann", **DEFAULTS, disp_size=0.002)
    assert NUMERICAL not in output()
    np.testing.assert_allclose(found, psi4.gradient("vv10-fast", dertype=0), atol=1e-5)


def test_every_option_of_this_psi4_has_been_judged():
    judged = {name for name in of_scf() if analytic._SAFE_OPTIONS.fullmatch(name)}
    assert set(of_scf()) - judged <= set(analytic._SAFE_VALUES)
    assert not judged & set(analytic._SAFE_VALUES)


def test_option_that_nobody_has_judged_gets_finite_differences(monkeypatch):
    monkeypatch.delitem(analytic._SAFE_VALUES, "INTS_TOLERANCE")
    expected = gradient("lpbevvv", HYDROGEN, **DEFAULTS, g_convergence="gau", pcm=False)
    assert NUMERICAL not in output()
    np.testing.assert_allclose(gradient("lpbevvv", HYDROGEN, **DEFAULTS, ints_tolerance=1e-13), expected, atol=2e-5)
    assert f"with the option INTS_TOLERANCE. {NUMERICAL}" in output()


def test_argument_that_nobody_has_judged_gets_finite_differences():
    prepare(HYDROGEN)
    psi4.gradient("lpbevvv", new_embedding=True)
    assert f"with the argument 'new_embedding'. {NUMERICAL}" in output()


@pytest.mark.parametrize(
    ("potentials", "known"),
    [
        ([[0.5, [0, 0, 5]]], True),
        (np.ones((2, 4)), True),
        ({"points": [[0.5, 0, 0, 5]]}, True),
        ({"diffuse": [[0.5, 0, 0, 5, 1.0]]}, True),
        ([None, None, np.eye(4)], False),
        ({"B": [[0.5, 0, 0, 5]]}, True),
    ],
)
def test_only_charges_are_known_external_potentials(potentials, known):
    assert (analytic.obstacle_in_arguments({"external_potentials": potentials}) is None) == known


@pytest.mark.parametrize(
    "call",
    [
        lambda: psi4.optimize("rvv10"),
        lambda: psi4.frequency("rvv10", irrep="ag"),
        lambda: psi4.gradient("rvv10/cc-pv[dt]z"),
        lambda: psi4.gradient("rvv10", molecule=psi4.geometry("He\n--\nHe 1 3"), bsse_type="cp"),
    ],
    ids=["optimize", "frequency", "extrapolation", "counterpoise"],
)
def test_what_psi4s_drivers_pass_on_leaves_the_gradient_analytic(call):
    prepare(HYDROGEN, reference="rhf", dft_radial_points=30, dft_spherical_points=50, **nonlocal_grid(15, 26))
    call()
    assert "Nonlocal Gradient" in output()
    assert NUMERICAL not in output()


def cut_out_ecp(label):
    """LANL2DZ for all atoms, but for this chlorine without its ECP."""
    text = Path(psi4.core.get_datadir(), "basis", "lanl2dz.gbs").read_text()
    shells = next(block for block in text.split("****") if block.split()[:2] in (["Cl", "0"], ["CL", "0"]))
    psi4.basis_helper(f"assign lanl2dz\nassign {label} bare\n[bare]\nspherical\n****{shells}****\n", name="cut")


@pytest.mark.parametrize("guess", [{"guess": "core"}, {"basis_guess": "lanl2dz"}, {}], ids=["core", "cast", "SAD"])
@pytest.mark.parametrize("real", ["F 0 0 0\nH 0 0 0.92", "Cl 0 0 0\nH 0 0 1.3"], ids=["F", "Cl too"])
@pytest.mark.long
def test_ghost_atom_has_no_ecp(real, guess):
    options = {**TIGHT, **nonlocal_grid(20, 38)}
    prepare(f"{real}\n@Cl7 0 0 2.8", **options, guess="core")
    cut_out_ecp("Cl7")
    expected = psi4.energy("b3lyp-nl")
    assert energy("b3lyp-nl-fast", f"{real}\n@Cl 0 0 2.8", basis="lanl2dz", **options, **guess) == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.long
def test_gradient_with_a_ghost_that_shares_its_element_and_ecp():
    geometry = "Cl 0 0 0\nH 0 0 1.3\n@Cl 0 0 -2.2"
    found = gradient("rvv10", geometry, **DEFAULTS | {"basis": "lanl2dz"}, **COARSE)
    np.testing.assert_allclose(found, psi4.gradient("rvv10", dertype=0), atol=2e-5)


def test_basis_sets_of_other_jobs_are_built_as_before():
    before = vars(psi4.core.BasisSet)["construct_from_pydict"], dft.build_superfunctional, proc.scf_helper
    energy("vv10-fast", HYDROGEN, **COARSE)
    assert (vars(psi4.core.BasisSet)["construct_from_pydict"], dft.build_superfunctional, proc.scf_helper) == before


def test_direct_sum_is_right_where_rounding_hides_a_mirror_plane():
    """Many points of SG0 lie equally far along the direction by which mirror images are found."""
    prepare("Li 0 0 0\nH 0 0 1.4\nno_com\nno_reorient", dft_grid_name="sg0", lpbevvv_algorithm="direct", **TIGHT)
    assert psi4.energy("vv10-fast") == pytest.approx(psi4.energy("vv10"), abs=1e-8)
