"""What the harness returns, against Psi4 inputs and the independent references."""

import json
from pathlib import Path

import numpy as np
import pytest
import qcelemental
from numpy.testing import assert_allclose

from references import ENERGIES, geometry, method_of

from .jobs import HYDROGEN, WATER, compute, job, molecule_block, run_psi4_input

# Off the origin, off every axis, heavy atom last, charged, open-shell, and with a ghost.
CATION = """
1 2
H 1.9 2.1 -0.4
H 0.7 -0.3 0.6
O 0.4 1.3 -0.2
--
0 1
He 3.0 -3.1 2.2
--
@Ne -4.0 2.0 1.0
units bohr
"""


@pytest.fixture(scope="module")
def cation_by_input(tmp_path_factory):
    body = f"""
molecule {{{CATION}no_com\nno_reorient\n}}
set basis 6-31g
set reference uks
g = gradient('lpbevvv')
answer = {{name: variable(name) for name in
          ['CURRENT ENERGY', 'DFT VV10 ENERGY', 'LPBEVVV E6 ENERGY', 'LPBEVVV C6 COEFFICIENT']}}
answer.update(gradient=g.np.tolist(), version=psi4.__version__, plugin=psi4_lpbevvv.__version__)
"""
    return run_psi4_input(tmp_path_factory.mktemp("cation"), body)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.long
def test_gradient_equals_the_psi4_input(cation_by_input, version):
    expected, models = cation_by_input, getattr(qcelemental.models, f"v{version}")
    molecule = models.Molecule.from_data(CATION)
    request = models.AtomicInput(**job(molecule, "gradient", version=version, extras={"mine": 7}))
    before = request.model_dump_json()
    result = compute(request)

    assert type(result) is models.AtomicResult
    assert request.model_dump_json() == before
    assert_allclose(result.return_result, expected["gradient"], rtol=0, atol=1e-8)
    assert result.molecule.get_hash() == molecule.get_hash()
    assert (result if version == 1 else result.input_data.specification).extras["mine"] == 7

    properties = result.properties
    assert properties.return_energy == pytest.approx(expected["CURRENT ENERGY"], abs=1e-8)
    assert properties.scf_vv10_energy == pytest.approx(expected["DFT VV10 ENERGY"], abs=1e-8)
    assert_allclose(properties.scf_total_gradient, expected["gradient"], rtol=0, atol=1e-8)
    assert properties.nuclear_repulsion_energy == pytest.approx(molecule.nuclear_repulsion_energy())
    terms = ["nuclear_repulsion", "scf_one_electron", "scf_two_electron", "scf_xc", "scf_vv10"]
    total = sum(getattr(properties, f"{term}_energy") for term in terms)
    assert total == pytest.approx(properties.scf_total_energy, abs=1e-8)
    counts = [getattr(properties, f"calcinfo_{name}") for name in ("natom", "nalpha", "nbeta", "nbasis")]
    assert counts == [5, 6, 5, 2 + 2 + 9 + 2 + 9]
    for name in ("LPBEVVV E6 ENERGY", "LPBEVVV C6 COEFFICIENT"):
        assert result.extras["qcvars"][name] == pytest.approx(expected[name], rel=1e-7)

    assert result.provenance.version == expected["plugin"]
    assert result.provenance.psi4_version == expected["version"]
    assert "UKS Reference" in result.stdout
    assert result.wavefunction is None
    assert not result.native_files


@pytest.mark.long
def test_open_shell_gradient_of_a_fast_functional(tmp_path):
    radical = WATER | {"symbols": ["N", "H", "H"]}
    body = molecule_block(radical) + "set reference uks\nanswer = gradient('wb97m-v-fast/6-31g').np.tolist()"
    result = compute(job(radical | {"molecular_multiplicity": 2}, "gradient", "wb97m-v-fast"))
    assert_allclose(result.return_result, run_psi4_input(tmp_path, body), atol=1e-8)


CUSTOM = {
    "name": "mine-fast",
    "x_functionals": {"GGA_X_PBE": {}},
    "c_functionals": {"GGA_C_PBE": {}},
    "dispersion": {"type": "nl", "params": {"b": 7.5, "c": 0.0093}},
}
VARIANTS = {
    "lpbevv": ("lpbevv", {}),
    "fast": ("B97M-V-FAST", {}),
    "rvv10": ("pbe-rvv10l", {"lpbevvv_algorithm": "fmm", "lpbevvv_fmm_tolerance": 1e-3}),
    "dictionary": ("scf", {"function_kwargs": {"dft_functional": CUSTOM}}),
    "parameters": ("lpbevvv", {"LPBEVVV_BETA": 12.5, "lpbevvv_alpha": 2, "dft_omega": 0.4}),
    "fitting": ("lpbevvv", {"lpbevvv_kernel": "vvv_raw", "df_basis_lpbevvv": "cc-pvdz-ri"}),
    "built-in": ("pbe", {"scf__reference": "uks", "dft_radial_points": "20"}),
}


@pytest.fixture(scope="module")
def variants_by_input(tmp_path_factory):
    body = molecule_block(HYDROGEN) + "answer = {}\n"
    for name, (method, keywords) in VARIANTS.items():
        options = {key: value for key, value in keywords.items() if key != "function_kwargs"}
        body += "set basis 6-31g\n"
        body += "".join(f"set {key.replace('__', ' ')} {value}\n" for key, value in options.items())
        body += f"answer[{name!r}] = energy({method!r}, **{keywords.get('function_kwargs', {})!r})\n"
        body += "core.clean_options()\n" + "".join(f"set {k} {v}\n" for k, v in job()["keywords"].items())
    return run_psi4_input(tmp_path_factory.mktemp("variants"), body)


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.long
def test_methods_and_options_equal_the_psi4_input(variants_by_input, name):
    method, keywords = VARIANTS[name]
    result = compute(job(method=method, keywords=keywords))
    assert result.return_result == pytest.approx(variants_by_input[name], abs=1e-8)


@pytest.mark.long
def test_hessian_is_the_derivative_of_the_gradient_in_the_callers_frame(tmp_path):
    # The gradient is small enough here for Psi4 to project out rotations, and large enough for that to show.
    direction, step = np.array([0.1, -0.5, 0.3, 0.6, 0.2, -0.4]), 2e-3
    fine = {"dft_radial_points": 60, "dft_spherical_points": 302}
    body = "set basis 6-31g\nanswer = []\n" + "".join(f"set {key} {value}\n" for key, value in fine.items())
    for sign in (1, -1):
        body += molecule_block(HYDROGEN | {"geometry": HYDROGEN["geometry"] + sign * step * direction})
        body += "answer.append(gradient('lpbevvv').np.ravel().tolist())\n"
    ahead, behind = np.array(run_psi4_input(tmp_path, body))

    result = compute(job(driver="hessian", keywords=fine, protocols={"wavefunction": "return_results"}))
    assert 1e-3 < np.abs(result.properties.return_gradient).max() < 1e-2
    assert_allclose(result.return_result @ direction, (ahead - behind) / (2 * step), atol=5e-5)
    assert_allclose(result.properties.return_gradient.ravel(), (ahead + behind) / 2, atol=1e-5)
    assert result.wavefunction.scf_occupations_a.tolist() == [1, 0, 0, 0]
    assert result.properties.scf_vv10_energy > 0


def test_protocols_choose_what_comes_back():
    protocols = {"stdout": False, "wavefunction": "orbitals_and_eigenvalues", "native_files": "all"}
    keywords = {"gradient_write": True}
    result = compute(job(driver="gradient", method="hf", keywords=keywords, protocols=protocols, version=2))
    assert result.stdout is None
    assert result.wavefunction.restricted
    assert result.wavefunction.scf_orbitals_a.shape == (4, 4)
    assert result.wavefunction.scf_orbitals_b is None
    assert result.wavefunction.scf_density_a is None
    assert json.loads(result.native_files["input"])["method"] == "hf"
    assert [Path(name).suffix for name in result.native_files if name != "input"] == [".grad"]


def test_an_open_shell_keeps_the_reference_that_the_keywords_name():
    triplet = HYDROGEN | {"molecular_multiplicity": 3}
    assert "ROHF Reference" in compute(job(triplet, method="hf", keywords={"REFERENCE": "rohf"})).stdout


@pytest.mark.parametrize(
    "name",
    [name if name == "hydrogen_atom" else pytest.param(name, marks=pytest.mark.slow) for name in ENERGIES],
)
def test_independent_references(name):
    case = ENERGIES[name]
    keywords = {
        "scf_type": "pk",
        "d_convergence": 1e-7,
        "dft_radial_points": 99,
        "dft_spherical_points": 590,
        "dft_vv10_radial_points": 70,
        "dft_vv10_spherical_points": 302,
        "lpbevvv_algorithm": "direct",
    }
    driver = "gradient" if case["with_gradient"] else "energy"
    molecule = qcelemental.models.v2.Molecule.from_data(geometry(case))
    result = compute(job(molecule, driver, method_of(case), case["basis"], keywords, version=2))
    assert result.properties.return_energy == pytest.approx(case["energy"], abs=2e-6)
    assert result.properties.scf_vv10_energy == pytest.approx(case["nonlocal"], abs=2e-6)
    assert result.extras["qcvars"]["LPBEVVV E6 ENERGY"] == pytest.approx(case["e6"], abs=2e-6)
    if case["with_gradient"]:
        assert_allclose(result.return_result, case["gradient"], atol=2e-5)


def test_solvent_gives_borns_energy():
    ion = {"symbols": ["Li"], "geometry": [0, 0, 0], "molecular_charge": 1}
    keywords = {"lpbevvv_solvent": 4, "lpbevvv_solvent_radii": ["Li", 5.0]}
    result = compute(job(ion, basis="sto-3g", keywords=keywords))
    assert result.extras["qcvars"]["LPBEVVV SOLVATION ENERGY"] == pytest.approx(-0.75 * 0.52917721 / 10.0, abs=1e-7)
