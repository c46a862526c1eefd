"""geomeTRIC, QCManyBody and the plans of Psi4's finite differences drive the program through QCEngine."""

import json
import re

import numpy as np
import pytest
import qcengine
from qcelemental.models.v2 import Molecule

from .jobs import QUICK, attempt, compute, job, molecule_block, run_psi4_input

WATERS = [  # The first two start near the minimum, to keep the steps few.
    "O -1.38 -0.14 0\nH -1.87 0.70 0\nH -0.44 0.04 0",
    "O 1.34 0.18 0\nH 1.75 -0.20 0.80\nH 1.75 -0.20 -0.80",
    "O 0.1 2.5 0.3\nH 0.7 1.75 0.2\nH 0.3 2.9 1.15",
]


def specification(driver, basis, keywords):
    model = {"method": "lpbevvv", "basis": basis}
    return {"program": "lpbevvv", "driver": driver, "model": model, "keywords": keywords}


def optimised(geometry, keywords):
    request = {
        "initial_molecule": Molecule.from_data(geometry),
        "specification": {
            "program": "geometric",
            "keywords": {"convergence_set": "GAU_LOOSE"},
            "protocols": {"trajectory_results": "final"},
            "specification": specification("gradient", "6-31g", QUICK | keywords),
        },
    }
    return qcengine.compute(request, "geometric", raise_error=True, task_config={"ncores": 1, "memory": 1})


@pytest.mark.long
def test_geometric_optimises_the_water_dimer(tmp_path, monkeypatch):
    pytest.importorskip("geometric")
    monkeypatch.chdir(tmp_path)
    grid = {"dft_radial_points": 40, "dft_spherical_points": 194, "d_convergence": 1e-6}
    result = optimised("\n--\n".join(WATERS[:2]), grid)

    final = result.final_molecule
    body = molecule_block({"symbols": final.symbols, "geometry": final.geometry.ravel()})
    body += "".join(f"set {name} {value}\n" for name, value in grid.items())
    body += "answer = [gradient('lpbevvv/6-31g').np.tolist(), variable('CURRENT ENERGY')]"
    gradient, energy = run_psi4_input(tmp_path, body)
    energies = [step.return_energy for step in result.trajectory_properties]
    assert energies[-1] == pytest.approx(energy, abs=1e-8)
    assert energies[-1] < energies[0] - 1e-4
    assert np.abs(gradient).max() < 2.5e-3  # The threshold of GAU_LOOSE.
    assert 4.9 < final.measure([0, 3]) < 5.6  # Still hydrogen-bonded, in bohr.


@pytest.mark.long
def test_qcmanybody_corrects_the_water_trimer(tmp_path, monkeypatch):
    pytest.importorskip("qcmanybody")
    monkeypatch.setenv("QCENGINE_NCORES", "1")  # QCManyBody does not pass a TaskConfig on.
    trimer = "\n--\n".join(WATERS)
    request = {
        "molecule": Molecule.from_data(trimer),
        "specification": {
            "driver": "energy",
            "keywords": {"bsse_type": "cp", "supersystem_ie_only": True, "return_total_data": False},
            "specification": {"(auto)": specification("energy", "sto-3g", QUICK)},
        },
    }
    result = qcengine.compute(request, "qcmanybody", raise_error=True)

    body = f"""
molecule trimer {{\n{trimer}\nno_com\nno_reorient\n}}
set basis sto-3g
answer = energy('lpbevvv')
for real, ghosts in [(1, [2, 3]), (2, [1, 3]), (3, [1, 2])]:
    clean()
    activate(trimer.extract_subsets(real, ghosts))
    answer -= energy('lpbevvv')
"""
    assert result.return_result == pytest.approx(run_psi4_input(tmp_path, body), abs=1e-8)


@pytest.mark.long
def test_an_optimisation_keeps_its_state_and_its_charges(tmp_path, monkeypatch):
    pytest.importorskip("geometric")
    monkeypatch.chdir(tmp_path)
    charges = [[0.01, 0.0, 0.0, 9.0]]
    # The open π shell turns freely about the axis, so no functional converges tightly once NH has left that axis.
    options = {"reference": "uks", "guess_mix": True, "dft_spherical_points": 302}
    options |= {"e_convergence": 1e-8, "d_convergence": 1e-6}
    keywords = options | {"function_kwargs": {"external_potentials": charges}}
    result = optimised("N 0 0 0\nH 0 0 1.1\nsymmetry c1\nno_com\nno_reorient", keywords)
    final = result.final_molecule
    body = molecule_block({"symbols": final.symbols, "geometry": final.geometry.ravel()})
    body += "".join(f"set {name} {value}\n" for name, value in options.items())
    body += f"answer = energy('lpbevvv/6-31g', external_potentials={charges})"
    assert result.trajectory_properties[-1].return_energy == pytest.approx(run_psi4_input(tmp_path, body), abs=1e-7)
    assert result.trajectory_results[-1].extras["qcvars"]["SCF S^2"] == pytest.approx(1.0, abs=0.05)


@pytest.mark.long
def test_the_displaced_scfs_of_a_hessian_start_warm():
    molecule = Molecule.from_data("F 0 0 0\nH 0 0 0.92")
    jobs = (specification("hessian", "6-31g", QUICK | {"scf_type": "pk"} | guess) for guess in ({}, {"guess": "sad"}))
    results = [qcengine.compute({"molecule": molecule, "specification": job}, "lpbevvv", True) for job in jobs]
    warm, cold = (len(re.findall(r"@(?:DF-)?RKS iter", result.stdout)) for result in results)
    assert warm < 0.85 * cold
    np.testing.assert_allclose(*(result.return_result for result in results), atol=1e-5)


@pytest.mark.long
def test_the_tasks_of_a_planned_hessian_give_what_psi4_gets_for_them(tmp_path):
    body = """
plan = hessian('lpbevvv/6-31g', dertype=1, return_plan=True)
tasks = list(plan.task_list.values())
requests = [task.plan().model_dump_json() for task in tasks]
plan.compute()
answer = [(request, task.result.return_result.tolist()) for request, task in zip(requests, tasks)]
"""
    tasks = run_psi4_input(tmp_path, "molecule {\nH\nH 1 0.8\n}" + body)
    assert "write_orbitals" in tasks[-1][0]
    for request, gradient in tasks:
        np.testing.assert_allclose(compute(json.loads(request)).return_result, gradient, atol=1e-7)


def test_write_orbitals_cannot_name_a_file(tmp_path):
    error = attempt(job(keywords={"function_kwargs": {"write_orbitals": str(tmp_path / "orbitals")}})).error
    assert error.error_type == "input_error"
    assert "true or false" in error.error_message
