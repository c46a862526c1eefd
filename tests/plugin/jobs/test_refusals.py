"""What is refused: before the SCF starts, by name, and without harm to the next job."""

import psi4
import pytest
from psi4.driver.procrouting import dft, proc

from psi4_jobs import HYDROGEN, WATER, energy, nonlocal_grid, output, prepare, wavefunction
from psi4_lpbevvv._psi4.settings import options as plugin_options
from psi4_lpbevvv._psi4.settings import refusals
from psi4_lpbevvv._psi4.system import seams

HALF_ELECTRON = {"reference": "uks", "frac_start": 2, "frac_occ": [5], "frac_val": [0.5]}
WATCHED = ("REFERENCE", "GUESS", "E_CONVERGENCE", "D_CONVERGENCE", "DFT_OMEGA", "DFT_VV10_B")


def refused(message, call, error=psi4.ValidationError):
    def state():
        return [(psi4.core.get_option("SCF", o), psi4.core.has_option_changed("SCF", o)) for o in WATCHED]

    before, iterations = state(), output().count("iter ")
    with pytest.raises(error, match=message):
        call()
    assert output().count("iter ") == iterations
    assert state() == before


def built_from_the_table(_name, *sizes):
    return dft.build_superfunctional_from_dictionary(dft.functionals["lpbevvv"], *sizes)[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lpbevvv_kernel": "vdw"}, "LPBEVVV_KERNEL.*vvv_raw"),
        ({"lpbevvv_algorithm": "fft"}, "LPBEVVV_ALGORITHM.*fmm"),
        ({"df_basis_lpbevvv": "no-such-basis"}, "no-such-basis.*fmm"),
        ({"lpbevvv_beta": -1}, "LPBEVVV_BETA must be a positive"),
        ({"lpbevvv_alpha": 0.0}, "LPBEVVV_ALPHA must be a positive"),
        ({"lpbevvv_beta": "nan"}, "LPBEVVV_BETA must be a positive"),
        ({"lpbevvv_beta": "wide"}, "LPBEVVV_BETA must be a positive"),
        ({"lpbevvv_fmm_tolerance": 0.5}, "LPBEVVV_FMM_TOLERANCE must lie between"),
        ({"dft_vv10_b": -2.0}, "DFT_VV10_B must be a positive"),
        ({"dft_vv10_c": 0.0}, "DFT_VV10_C must be a positive"),
        ({"dft_omega": 0.0}, "DFT_OMEGA must be a positive"),
        ({"dft_omega": 1e-300}, "DFT_OMEGA must lie between"),
        ({"dft_vv10_b": 1e300}, "b must lie between"),
        ({"df_fitting_condition": 2.0}, "DF_FITTING_CONDITION must lie between"),
        ({"dft_radial_points": 2 * 10**9}, "DFT_RADIAL_POINTS must be positive and at most 2000"),
        ({"dft_vv10_rho_cutoff": -1.0}, "DFT_VV10_RHO_CUTOFF"),
        ({"nl_dispersion_parameters": [5.0, -1.0]}, "NL_DISPERSION_PARAMETERS must be a positive"),
        ({"nl_dispersion_parameters": [5.0], "dft_vv10_b": 5.0}, "either NL_DISPERSION_PARAMETERS"),
        ({"dft_vv10_spherical_points": 100}, "Lebedev"),
        ({"dft_vv10_radial_points": 0}, "DFT_VV10_RADIAL_POINTS must be positive"),
        ({"lpbevvv_kernel": "rvv10", "lpbevvv_algorithm": "df"}, "separable"),
        ({"reference": "rohf"}, "ROHF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_options(options, message):
    prepare(HYDROGEN, **{"reference": "rhf", **options})
    refused(message, lambda: psi4.energy("lpbevvv"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: psi4.set_options({"lpbevvv_kernel": "rvv10"}) or psi4.energy("scan-fast"), "has no VV10 term"),
        (lambda: dft.build_superfunctional("LPBEVVV", True), "cannot hold the nonlocal term"),
        (lambda: psi4.energy("scf", dft_functional={**dft.functionals["rvv10"], "name": "copy"}), "table of func"),
        (lambda: psi4.energy("scf", dft_functional=built_from_the_table), "table of functionals"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_routes_without_the_term(call, message):
    prepare(HYDROGEN)
    refused(message, call)


@pytest.mark.parametrize(("options", "name"), [({"dft_omega": -0.3}, "DFT_OMEGA"), ({"dft_vv10_b": 1e300}, "b")])
def test_bad_options_of_name_fast(options, name):
    prepare(HYDROGEN, **options)
    refused(f"{name} must", lambda: psi4.energy("wb97x-v-fast"))


@pytest.mark.parametrize(
    ("atoms", "options", "message", "error"),
    [
        (3, {"dft_radial_points": 2000, "dft_spherical_points": 5810}, "2000 x 5810.*lower DFT_RADIAL", MemoryError),
        (3, nonlocal_grid(1000, 5810), "1000 x 5810.*lower DFT_VV10_RADIAL", MemoryError),
        (12, {"dft_radial_points": 999, "dft_spherical_points": 590}, "on 12 atoms", MemoryError),
        (21, {}, "21 atoms, and the limit is 20", psi4.ValidationError),
    ],
)
def test_job_that_is_too_large_is_refused_before_psi4_starts(atoms, options, message, error, monkeypatch):
    monkeypatch.setattr(refusals, "_MOST_ATOMS", 20)
    prepare("\n".join(f"He 0 0 {3 * atom}" for atom in range(atoms)), **options)
    psi4.core.set_memory_bytes(500 * 2**20, True)
    refused(message, lambda: psi4.energy("lpbevvv"), error)
    assert "Loading Basis Set" not in output()


def test_open_orbital_optimizer(monkeypatch):
    """Few builds accept the option, so this one is made to report it."""
    real = psi4.core.get_option
    monkeypatch.setattr(
        psi4.core, "get_option", lambda *key: "OOO" if "ORBITAL_OPTIMIZER_PACKAGE" in key else real(*key)
    )
    prepare(HYDROGEN)
    refused("OpenOrbitalOptimizer", lambda: psi4.energy("lpbevvv"))


@pytest.mark.parametrize("switch", ["BRIANQC_ENABLE", "USE_CUEST"])
def test_gpu_engines(switch, monkeypatch):
    """No build here has one, so this one is made to report it."""
    monkeypatch.setattr(plugin_options, "of_some_builds", lambda name, _default: name == switch)
    prepare(HYDROGEN)
    refused(f"{switch} .*GPU", lambda: psi4.energy("wb97m-v-fast"))


def test_scfgrad_of_a_wavefunction_whose_options_allowed_none():
    fractional = wavefunction("lpbevvv", WATER + "\nsymmetry c1", **HALF_ELECTRON)
    prepare(WATER, reference="uks")
    refused("FRAC_START", lambda: psi4.core.scfgrad(fractional))


def test_fractional_occupation_with_symmetry_is_that_without():
    expected = energy("lpbevvv", WATER + "\nsymmetry c1", **HALF_ELECTRON)
    prepare(WATER, **HALF_ELECTRON)
    assert psi4.energy("lpbevvv") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("grid", "partner"), [("sg0", "Ne"), ("sg0", "@He"), ("sg1", "Ca")])
def test_element_without_a_named_grid(grid, partner):
    prepare(f"Be\n{partner} 1 3", dft_grid_name=grid)
    refused(f"not defined for {partner.lstrip('@')}.*DFT_GRID_NAME", lambda: psi4.energy("lpbevvv"))


def test_natural_orbitals_for_a_double_hybrid():
    prepare(HYDROGEN, reference="uks", save_uhf_nos=True)
    refused("canonical.*SAVE_UHF_NOS", lambda: psi4.energy("b2plyp-nl-fast"))


def test_an_analytic_hessian_that_is_demanded_where_there_is_none():
    prepare(HYDROGEN, scf_type="pk")
    refused("dertype|derivative", lambda: psi4.hessian("lpbevvv", dertype=2), psi4.PsiException)


def test_sapt_dft():
    prepare("He\n--\nHe 1 3", sapt_dft_functional="lpbevvv")
    refused(r"SAPT\(DFT\)", lambda: psi4.energy("sapt(dft)"))


def test_hessian_of_a_finished_wavefunction():
    finished = wavefunction("lpbevvv", HYDROGEN, scf_type="pk")
    refused("Hessian.*SCF_TYPE PK", lambda: psi4.core.scfhess(finished))


def test_gradient_of_another_methods_wavefunction():
    other = wavefunction("pbe", HYDROGEN)
    refused("ref_wfn", lambda: psi4.gradient("lpbevvv", ref_wfn=other))


def test_element_that_the_auxiliary_basis_lacks():
    prepare("K\nH 1 2.2", basis="def2-svp", df_basis_lpbevvv="cc-pvdz-jkfit")
    refused("cc-pvdz-jkfit.* K.*fmm", lambda: psi4.energy("lpbevvv"))


def test_fit_that_exceeds_the_memory_points_to_fmm():
    prepare("\n".join(f"Li 0 0 {3 * i}" for i in range(8)), dft_vv10_radial_points=10, lpbevvv_algorithm="df")
    psi4.core.set_memory_bytes(40 * 2**20, True)
    refused("MiB.*fmm", lambda: psi4.energy("lpbevvv"), MemoryError)


def test_unknown_psi4_without_a_function_that_we_wrap(monkeypatch):
    prepare(HYDROGEN)
    monkeypatch.setattr(seams, "missing", ["scf_helper"])
    refused("scf_helper is gone", lambda: psi4.energy("lpbevvv"))


def test_unknown_psi4_that_goes_round_the_factory(monkeypatch):
    prepare(HYDROGEN)
    monkeypatch.setattr(proc, "scf_wavefunction_factory", proc.scf_wavefunction_factory.__wrapped__)
    refused("would leave it out", lambda: psi4.energy("lpbevvv"))


@pytest.mark.parametrize("step", ["form_F", "compute_E", "finalize_energy"])
def test_unknown_psi4_whose_loop_skips_a_hook(step, monkeypatch):
    factory = proc.scf_wavefunction_factory

    def moved(*args, **kwargs):
        built = factory(*args, **kwargs)
        delattr(built, step)
        return built

    monkeypatch.setattr(proc, "scf_wavefunction_factory", moved)
    with pytest.raises(psi4.ValidationError, match="did not call the plugin"):
        energy("lpbevvv", HYDROGEN)


def test_next_job_is_unharmed():
    expected = energy("lpbevvv", WATER, reference="rhf"), psi4.energy("hf")
    psi4.set_options({"df_basis_lpbevvv": "no-such-basis"})
    refused("no-such-basis", lambda: psi4.gradient("lpbevvv"))
    psi4.set_options({"df_basis_lpbevvv": ""})
    assert (psi4.energy("lpbevvv"), psi4.energy("hf")) == pytest.approx(expected, abs=1e-10)


def test_basis_that_spoils_psi4s_x2c():
    def helium(*exponents):
        prepare("He", relativistic="x2c", guess="core", df_scf_guess=False, fail_on_maxiter=False)
        shells = "".join(f"S 1 1.00\n{exponent:.4f} 1.0\n" for exponent in (1e7, 38.0, 5.8, 1.2, *exponents))
        for name, key in (("mine", "BASIS"), ("again", "BASIS_RELATIVISTIC")):
            psi4.basis_helper(f"assign {name}\n[{name}]\nspherical\n****\nHe 0\n{shells}****\n", name=name, key=key)

    helium(0.3)
    assert psi4.energy("lpbevvv") == pytest.approx(psi4.energy("lrc-wpbe"), abs=0.02)
    helium(0.3, 0.3005)
    refused("nearly dependent.*BASIS_RELATIVISTIC", lambda: psi4.energy("lpbevvv"))
    assert psi4.energy("hf") < -2.863  # Psi4's fault: the Hartree-Fock limit is -2.8618.
