"""Polarisabilities, excited states and stability through the harness."""

import json

import numpy as np
import pytest
import qcelemental

from response_references import BROKEN, EXCITATIONS, LIKE_PYSCF, STRETCHED

from .jobs import HYDROGEN, PROJECT, attempt, compute, job


def in_angstrom(text):
    return qcelemental.models.v1.Molecule.from_data(text).dict()


def test_polarisability_is_a_tensor_in_the_callers_frame():
    names = ["dipole_polarizabilities", "Quadrupole_Polarizabilities"]
    found = compute(job(driver="properties", keywords={"function_kwargs": {"properties": names}})).return_result
    assert np.shape(found["quadrupole_polarizabilities"]) == (6, 6)

    field = np.array([1e-4, 0.0, 0.0])
    perturbed = {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": field.tolist()}
    induced = compute(job(keywords=perturbed)).properties.scf_dipole_moment  # H₂ has none of its own.
    assert np.array(found["dipole_polarizabilities"]) @ field == pytest.approx(-induced, rel=5e-5)


@pytest.mark.long
def test_polarisability_of_a_meta_gga():
    helium, field = {"symbols": ["He"], "geometry": [0, 0, 0]}, 1e-3
    keywords = {"function_kwargs": {"properties": ["dipole_polarizabilities"]}}
    tensor = compute(job(helium, "properties", "wb97m-v-fast", "cc-pvdz", keywords)).return_result
    perturbed = job(helium, "energy", "wb97m-v-fast", "cc-pvdz", {"perturb_h": True, "perturb_dipole": [field, 0, 0]})
    induced = compute(perturbed).properties.scf_dipole_moment
    assert tensor["dipole_polarizabilities"][0] == pytest.approx(-induced / field, abs=2e-5)


@pytest.mark.slow
def test_sample_job():
    sample = json.loads((PROJECT / "samples/qcengine/polarizability.json").read_text())
    tensor = compute(sample).return_result["dipole_polarizabilities"]
    # The molecule has no dipole along x, and the field lowers its symmetry.
    keywords = {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [1e-4, 0, 0], "d_convergence": 1e-10}
    perturbed = sample | {"molecule": sample["molecule"] | {"fix_symmetry": "c1"}, "keywords": keywords}
    assert tensor[0][0] == pytest.approx(-compute(perturbed).return_result["dipole"][0] / 1e-4, rel=5e-5)


@pytest.mark.long
def test_following_an_instability():
    keywords = {"reference": "uks", "stability_analysis": "follow", "solver_n_root": 2, **LIKE_PYSCF}
    result = compute(job(in_angstrom(STRETCHED + "\nsymmetry c1"), method="wb97x-v-fast", keywords=keywords))
    assert result.return_result == pytest.approx(BROKEN[0], abs=5e-6)
    assert result.extras["stability_eigenvalues"] == pytest.approx(BROKEN[1], abs=2e-5)


def test_stability_eigenvalues_of_several_irreps():
    upright = {"symbols": ["H", "H"], "geometry": [0, 0, -2.4, 0, 0, 2.4]}
    keywords = {"reference": "uks", "stability_analysis": "check"}
    lowest, other = compute(job(upright, keywords=keywords)).extras["stability_eigenvalues"]
    assert lowest < 0.0 < other


def stability_eigenvalues(molecule, reference, basis="6-31g"):
    keywords = {"scf_type": "pk", "stability_analysis": "check", "reference": reference}
    return compute(job(molecule, method="hf", basis=basis, keywords=keywords)).extras["stability_eigenvalues"]


@pytest.mark.long
def test_stability_eigenvalues_of_rhf_are_its_singlet_and_triplet_ones():
    # H₂ in a minimal basis has one rotation, with the eigenvalues Δε − J − K and Δε − J + 3K. These are the
    # textbook integrals for STO-3G at 1.4 bohr.
    gap, coulomb, exchange = 0.6703 + 0.5782, 0.6636, 0.1813
    found = stability_eigenvalues({"symbols": ["H", "H"], "geometry": [0, 0, -0.7, 0, 0, 0.7]}, "rhf", "sto-3g")
    assert found == pytest.approx([gap - coulomb - exchange, gap - coulomb + 3 * exchange], abs=3e-4)


@pytest.mark.parametrize(
    "reference",
    [pytest.param("rohf", marks=pytest.mark.long), pytest.param("uhf", marks=pytest.mark.slow)],
)
def test_stability_eigenvalues_of_an_open_shell_hold_no_padding(reference):
    # The 2s electron can go to three 2p orbitals, and four of the eight irreps have no rotation at all.
    found = stability_eigenvalues({"symbols": ["Li"], "geometry": [0, 0, 0]}, reference)
    assert len(found) == 4
    assert found[:3] == pytest.approx([found[0]] * 3, abs=1e-5)
    if reference == "rohf":
        assert found[0] == pytest.approx(0.035482, abs=1e-6)  # As Psi4 prints it.
    assert found[0] > 0.03


def test_excited_states():
    water = in_angstrom("O 0 0 0.1173\nH 0 0.7572 -0.4692\nH 0 -0.7572 -0.4692")
    request = job(water, method="td-wb97x-v-fast", keywords=LIKE_PYSCF)
    request["keywords"] |= {"tdscf_states": [4], "tdscf_tda": True, "d_convergence": 1e-7}
    extras = compute(request).extras
    states = extras["excited_states"]
    expected = EXCITATIONS["wb97x-v"]["singlets", "TDA"]
    assert [state["excitation_energy"] for state in states] == pytest.approx(expected, abs=2e-5)
    assert [state["symmetry"] for state in states] == ["B1", "A1", "A2", "B2"]
    for state in states:
        strength = 2 / 3 * state["excitation_energy"] * np.sum(np.square(state["transition_dipole"]))
        assert state["oscillator_strength"] == pytest.approx(strength, abs=1e-10)
    assert not any("EIGENVECTOR" in name for name in extras["qcvars"])


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (job(HYDROGEN, "gradient", "td-lpbevvv"), "driver 'energy'"),
        (job(method="hf", keywords={"stability_analysis": "follow"}), "would not follow"),
    ],
    ids=["gradient of an excited state", "following with RHF"],
)
def test_refusals_are_input_errors(request_, message):
    error = attempt(request_).error
    assert error.error_type == "input_error"
    assert message in error.error_message
