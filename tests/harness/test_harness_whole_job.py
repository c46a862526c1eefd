"""Every part of a job takes effect or is refused: against QCEngine's program psi4, and against closed forms."""

import hashlib

import numpy as np
import pytest
import qcengine
from numpy.testing import assert_allclose
from qcelemental.models.v2 import Molecule

from .jobs import HYDROGEN, WATER, attempt, compute, job

HELIUM = {"symbols": ["He"], "geometry": [0, 0, 0]}
FIELD = {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0.05, 0, 0]}
PK = {"scf_type": "pk"}
# The second hydrogen has a basis of its own, by its label.
LABELLED_BASIS = "spherical\n****\nH 0\nS 1 1.00\n 0.4 1.0\n****\nH_B 0\nS 1 1.00\n 0.9 1.0\n****\n"


def arguments(**function_kwargs):
    return {"function_kwargs": function_kwargs}


def files(**texts):
    return {"extra_infiles": {name.replace("_", "."): text for name, text in texts.items()}}


LABELLED = HYDROGEN | {"atom_labels": ["", "_b"]}
CATION = {
    "symbols": ["H", "H", "H"],
    "geometry": [0.3, -0.2, 0.1, 1.1, 0.5, 1.05, -1.0, 2.0, 0.4],
    "atom_labels": ["", "_b", ""],
    "real": [True, True, False],
    "mass_numbers": [1, 2, 1],
    "fragments": [[0, 1], [2]],
    "fragment_charges": [1, 0],
    "fragment_multiplicities": [2, 1],
    "fix_symmetry": "c1",
    "connectivity": [[0, 1, 1]],
    "name": "cation",
    "comment": "all at once",
    "extras": {"mine": 1},
}
ALL_AT_ONCE = {
    "molecule": CATION,
    "driver": "gradient",
    "method": "scf",
    "basis": "mine",
    "keywords": PK | FIELD | {"SCF__Guess": "core"} | arguments(dft_functional="pbe0"),
    "extras": files(mine_gbs=LABELLED_BASIS) | {"note": [1, 2]},
    "protocols": {"wavefunction": "orbitals_and_eigenvalues", "stdout": False},
}
ONE_AT_A_TIME = {
    "charge": {"molecule": WATER | {"molecular_charge": 1}},
    "multiplicity": {"molecule": WATER | {"molecular_multiplicity": 3}},
    "unphysical mass": {"molecule": HYDROGEN | {"masses": [9.0, 9.0], "validated": True}},
    "lower symmetry": {"molecule": WATER | {"fix_symmetry": "cs"}},
    "occupations": {"molecule": WATER, "keywords": {"docc": [4, 0, 0, 1]}},
    "field along the axis": {
        "molecule": WATER,
        "keywords": FIELD | {"perturb_dipole": [0, 0, 0.02], "docc": [3, 0, 1, 1]},
    },
    "point charges": {"molecule": WATER, "keywords": arguments(external_potentials=[[0.5, [3, 1, 0]]])},
    "basis in the method": {"method": "hf/sto-3g", "basis": None},
    "library basis replaced": {
        "molecule": LABELLED,
        "keywords": PK | {"guess": "core"},
        "extras": {"extra_infiles": {"./6-31g.gbs": LABELLED_BASIS}},
    },
    "Hessian": {"driver": "hessian", "keywords": PK},
    "finite differences": {"driver": "gradient", "keywords": arguments(dertype=0)},
    "use_c1": {"molecule": WATER, "keywords": arguments(use_c1=True)},
    "default properties": {"molecule": WATER, "driver": "properties"},
    "variables of the wavefunction": {"extras": {"wfn_qcvars_only": True, "current_qcvars_only": True}},
}


@pytest.mark.parametrize(
    ("fields", "version"),
    [
        *(pytest.param(ALL_AT_ONCE, n, id=f"all at once, v{n}", marks=pytest.mark.long) for n in (1, 2)),
        *(
            pytest.param(fields, n, id=f"{name}, v{n}", marks=pytest.mark.slow)
            for name, fields in ONE_AT_A_TIME.items()
            for n in (1, 2)
        ),
    ],
)
def test_like_the_program_psi4(fields, version):
    # That program turns the molecule unless it is told not to.
    molecule = fields.get("molecule", HYDROGEN) | {"fix_com": True, "fix_orientation": True}
    fields = {"method": "hf"} | fields | {"molecule": molecule, "version": version}
    ours = compute(job(**fields))
    theirs = qcengine.compute(job(**fields), "psi4", raise_error=True, task_config={"ncores": 1, "memory": 1})

    assert type(ours) is type(theirs)
    if isinstance(theirs.return_result, dict):
        assert set(ours.return_result) == set(theirs.return_result)
        for name, value in theirs.return_result.items():
            assert_allclose(np.ravel(ours.return_result[name]), np.ravel(value), atol=1e-7, err_msg=name)
    else:
        assert_allclose(ours.return_result, theirs.return_result, rtol=0, atol=1e-7)
    for name in ("return_energy", "calcinfo_nalpha", "calcinfo_nbeta", "calcinfo_nbasis", "nuclear_repulsion_energy"):
        assert getattr(ours.properties, name) == pytest.approx(getattr(theirs.properties, name), abs=1e-8)
    assert (ours.stdout is None, ours.wavefunction is None) == (theirs.stdout is None, theirs.wavefunction is None)
    if theirs.wavefunction:
        assert_allclose(ours.wavefunction.scf_eigenvalues_a, theirs.wavefunction.scf_eigenvalues_a, atol=1e-7)
    if "wfn_qcvars_only" in fields.get("extras", {}):
        assert set(ours.extras["qcvars"]) == set(theirs.extras["qcvars"])


@pytest.mark.long
def test_a_basis_comes_with_the_job_and_a_file_stays_data():
    # One Gaussian of exponent α gives helium the energy 3α − (8√2 − 2)√(α/π).
    basis, code = "spherical\n****\nHe 0\nS 1 1.00\n 0.77 1.0\n****\n", "raise SystemExit('it was run')"
    extras = {"extra_infiles": {"6-31g.gbs": basis, "psi4.py": code, "forte.py": code, "threadpoolctl.py": code}}
    result = compute(job(HELIUM, method="hf", keywords=PK | {"guess": "core"}, extras=extras))
    assert result.return_result == pytest.approx(3 * 0.77 - (8 * 2**0.5 - 2) * (0.77 / np.pi) ** 0.5, abs=1e-9)
    assert result.provenance.user_files["6-31g.gbs"] == hashlib.sha256(basis.encode()).hexdigest()


@pytest.mark.long
def test_a_field_that_breaks_the_symmetry_takes_effect():
    # An atom does not care which way the field points, and along z Psi4 keeps it in C2v.
    across = compute(job(HELIUM, basis="cc-pvdz", keywords=PK | FIELD))
    along = PK | FIELD | {"perturb_dipole": [0, 0, 0.05], "molecule_fields": {"fix_symmetry": "c2v"}}
    along = compute(job(HELIUM, basis="cc-pvdz", keywords=along))
    assert "point group: c2v" in along.stdout
    assert across.return_result == pytest.approx(along.return_result, abs=1e-9)
    assert across.properties.scf_dipole_moment[0] == pytest.approx(along.properties.scf_dipole_moment[2], abs=1e-7)
    assert abs(across.properties.scf_dipole_moment[0]) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"external_potential_symmetry": True}])
def test_finite_differences_see_a_charge_off_the_axis(keywords):
    upright, charge = {"symbols": ["H", "H"], "geometry": [0, 0, -0.7, 0, 0, 0.7]}, [[0.5, 2.0, 0.0, 1.0]]
    analytic = job(upright | {"fix_symmetry": "c1"}, "gradient", "hf", keywords=arguments(external_potentials=charge))
    numeric = job(upright, "gradient", "hf", keywords=keywords | arguments(external_potentials=charge, dertype=0))
    assert_allclose(compute(numeric).return_result, compute(analytic).return_result, atol=1e-5)


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        pytest.param(job(HELIUM | {"fix_symmetry": "c2v"}, keywords=FIELD), "symmetry c2v", marks=pytest.mark.long),
        pytest.param(
            job(HELIUM, method="pbe", keywords={"lpbevvv_kernel": "vvv"}), "would ignore", marks=pytest.mark.slow
        ),
        pytest.param(job(WATER, keywords={"docc": [2, 0, 1, 1]}), "hold 8 electrons", marks=pytest.mark.slow),
        pytest.param(
            job(driver="properties", keywords=arguments(properties=["grid_esp"])), "grid.dat", marks=pytest.mark.slow
        ),
    ],
)
def test_what_cannot_take_effect_is_refused(request_, cause):
    error = attempt(request_).error
    assert error.error_type == "input_error"
    assert cause in error.error_message
    assert "iter" not in error.extras["stdout"]
    assert error.extras["provenance"]["psi4_version"] in error.extras["stdout"]


@pytest.mark.long
def test_every_property_that_is_asked_for_comes_back():
    names = ["no_occupations", "esp_at_nuclei", "grid_esp", "grid_field", "mo_extents", "multipole(3)"]
    far = "0.0 0.0 50.0\n"  # In bohr, as the molecule is.
    keywords = {"reference": "rohf"} | arguments(properties=names)
    request = job(HELIUM | {"molecular_charge": 1}, "properties", "hf", "sto-3g", keywords)
    found = compute(request | {"extras": files(grid_dat=far)}).return_result
    assert found["no_occupations"] == pytest.approx([1.0])
    assert found["grid_esp"] == pytest.approx([1 / 50])
    assert np.abs(found["grid_field"]) == pytest.approx(np.array([[0, 0, 1 / 50**2]]), abs=1e-9)
    assert found["esp_at_nuclei"] == pytest.approx([-1.69], abs=0.02)  # ⟨1/r⟩ is ζ for the Slater orbital.
    assert found["mo_extents"][0] == pytest.approx(np.array([1, 1, 1, 3]) / 1.69**2, rel=0.01)
    assert any(name.startswith("octupole") for name in found["multipole(3)"])


@pytest.mark.parametrize(
    "method", [pytest.param("lpbevvv", marks=pytest.mark.long), pytest.param("hf", marks=pytest.mark.slow)]
)
def test_a_ghost_brings_no_ecp(method):
    # Far away the ghost's functions change nothing, but Psi4 would count its core electrons and refuse the job.
    def xenon(*lines):
        molecule, keywords = Molecule.from_data("\n".join(lines)), PK | {"e_convergence": 1e-9, "d_convergence": 1e-6}
        return compute(job(molecule, "energy", method, "def2-svp", keywords, version=2))

    beside_ghost = xenon("Xe 0 0 0", "@Xe 0 0 30")
    assert beside_ghost.return_result == pytest.approx(xenon("Xe 0 0 0").return_result, abs=1e-6)
    assert beside_ghost.properties.calcinfo_nalpha == 13
