"""Every failure has a fitting type, names its cause, and leaves no scratch."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import qcelemental
import qcengine

from .jobs import HYDROGEN, WATER, attempt, compute, has_ended, job, wait_for


@pytest.fixture
def scratch(tmp_path):
    folder = tmp_path / "scratch é"
    folder.mkdir()
    yield folder
    assert not list(folder.iterdir())


def failure(request, scratch, error_type, **config):
    result = attempt(request, scratch_directory=str(scratch), **config)
    assert type(result).__name__ == "FailedOperation"
    assert result.error.error_type == error_type, result.error.error_message
    return result.error


def arguments(**function_kwargs):
    return {"function_kwargs": function_kwargs}


OWN_BASIS = {
    "name": "mine",
    "atom_map": ["H", "H"],
    "center_data": {
        "H": {
            "electron_shells": [
                {
                    "angular_momentum": [0],
                    "harmonic_type": "spherical",
                    "exponents": [1],
                    "coefficients": [[1]],
                }
            ]
        }
    },
}
DOUBLET = HYDROGEN | {"molecular_charge": 0, "molecular_multiplicity": 2}
BAD_INPUTS = {
    "method": (job(method="lpbevvvv"), "Did you mean lpbevvv"),
    "code as method": (job(method="scf'); print('y"), "Unknown method"),
    "not SCF": (job(method="mp2"), "mp2"),
    "basis": (job(basis="def9-svp"), "DEF9-SVP"),
    "no basis": (job(basis=None), "basis"),
    "basis object": (job(basis=OWN_BASIS), "must be a name"),
    "two bases": (job(keywords={"basis": "sto-3g"}), "sto-3g"),
    "keyword": (job(keywords={"lpbevvv_kernal": "vvv"}), "Did you mean lpbevvv_kernel"),
    "keyword twice": (job(keywords={"E_Convergence": 5}), "twice"),
    "plugin's keyword in a module": (job(keywords={"scf__lpbevvv_beta": 9}), "global"),
    "choice": (job(keywords={"lpbevvv_kernel": "vv11"}), "vv11"),
    "refused by the plugin": (job(keywords={"lpbevvv_beta": -1}), "LPBEVVV_BETA"),
    "text for a number": (job(keywords={"dft_omega": "third"}), "third"),
    "fraction for an integer": (job(keywords={"maxiter": 2.5}), "maxiter"),
    "not finite": (job(keywords={"dft_omega": float("nan")}), "dft_omega"),
    "argument": (job(keywords=arguments(bsse_type="cp")), "bsse_type"),
    "dertype": (job(driver="gradient", keywords=arguments(dertype="third")), "third"),
    "two functionals": (job(keywords=arguments(dft_functional="pbe")), "dft_functional"),
    "property": (job(driver="properties", keywords=arguments(properties=["colour"])), "COLOUR"),
    "multiplicity": (job(DOUBLET), "mult"),
    "multiplicity, v2": (job(DOUBLET, version=2), "mult"),
    "multiplicity, unvalidated": (job(DOUBLET | {"validated": True}), "mult"),
    "multiplicity beyond the basis": (
        job(WATER | {"molecular_multiplicity": 9}, basis="sto-3g"),
        "multiplicity 9",
    ),
    "restricted triplet": (
        job(WATER | {"molecular_multiplicity": 3}, keywords={"reference": "rks"}),
        "singlet",
    ),
    "fractional charge": (job(WATER | {"molecular_charge": 0.5}), "molecular_charge"),
    "element": (job(HYDROGEN | {"symbols": ["H", "Xx"]}), "Xx"),
    "no geometry": (job({"symbols": ["He"]}), "geometry"),
    "field of the model": (job() | {"model": {"method": "pbe", "basis": "6-31g", "dispersion": "d3"}}, "dispersion"),
    "basis in the method": (job(method="lpbevvv/sto-3g"), "another basis"),
    "field without its switch": (job(keywords={"perturb_dipole": [0, 0, 0.01]}), "perturb_h"),
    "field that is not read": (job(keywords={"perturb_h": True, "perturb_magnitude": 0.01}), "perturb_magnitude"),
    "solvent without its switch": (job(keywords={"ddx__ddx_solvent": "water"}), "keyword ddx."),
    "molecule_fields": (job(keywords={"molecule_fields": {"symbols": ["He", "He"]}}), "symbols"),
    "misspelt extra": (job(extras={"extra_infile": {}}), "Did you mean 'extra_infiles'"),
    "file that is not text": (job(extras={"extra_infiles": {"a.gbs": 3}}), "their text"),
    "file above the folder": (job(extras={"extra_infiles": {"../job.json": ""}}), "plain file name"),
    "the folder above": (job(extras={"extra_infiles": {"..": ""}}), "plain file name"),
    "hidden file": (job(extras={"extra_infiles": {".numba_config.yaml": ""}}), "plain file name"),
    "file in the place of the output": (job(extras={"extra_infiles": {"output.dat": ""}}), "output file"),
    "basis file that Psi4 would miss": (job(extras={"extra_infiles": {"6-31G*.gbs": ""}}), "6-31gs.gbs"),
    "only ghosts": (job(HYDROGEN | {"real": [False, False]}), "ghost"),
}


@pytest.mark.parametrize("name", BAD_INPUTS)
@pytest.mark.long
def test_bad_input(name, scratch):
    request, cause = BAD_INPUTS[name]
    message = failure(request, scratch, "input_error").error_message
    assert cause in message
    assert "Traceback" not in message


def test_a_file_cannot_leave_the_scratch_folder(scratch, tmp_path):
    failure(job(extras={"extra_infiles": {str(tmp_path / "outside"): "text"}}), scratch, "input_error")
    assert not (tmp_path / "outside").exists()


def test_no_convergence_attaches_the_output(scratch):
    request = job(WATER, keywords={"maxiter": 2}, version=2, protocols={"stdout": False})
    result = attempt(request, scratch_directory=str(scratch))
    assert type(result) is qcelemental.models.v2.FailedOperation
    assert result.error.error_type == "convergence_error"
    assert "iter   2:" in result.error.error_message
    assert "==> Geometry <==" in result.error.extras["stdout"]


@pytest.mark.long
def test_no_convergence_of_mbis(scratch):
    keywords = {"mbis_maxiter": 2, "scf_properties": ["mbis_charges"]}
    assert "MBIS" in failure(job(WATER, keywords=keywords), scratch, "convergence_error").error_message


@pytest.mark.long
def test_no_convergence_within_finite_differences(scratch):
    request = job(driver="gradient", method="hf", keywords={"maxiter": 2} | arguments(dertype=0))
    assert "iter   2:" in failure(request, scratch, "convergence_error").error_message


def test_too_little_memory_to_start(scratch):
    assert "memory" in failure(job(), scratch, "resource_error", memory=0.1).error_message


@pytest.mark.long
def test_too_little_memory_for_psi4(scratch):
    request = job(WATER, basis="cc-pvtz", keywords={"scf_mem_safety_factor": 1e-5})
    assert "memory" in failure(request, scratch, "resource_error", memory=0.25).error_message


def test_too_little_memory_for_the_plugin(scratch):
    chain = {"symbols": ["Ne"] * 40, "geometry": [[0, 0, 6 * n] for n in range(40)]}
    request = job(chain, basis="sto-3g", keywords={"lpbevvv_algorithm": "df", "df_basis_lpbevvv": "cc-pv5z-ri"})
    message = failure(request, scratch, "resource_error", memory=0.25).error_message
    assert "nonlocal term" in message


def test_missing_scratch_directory(scratch):
    assert "absent" in failure(job(), scratch / "absent", "resource_error").error_message


def test_missing_psi4(scratch, monkeypatch):
    monkeypatch.setitem(sys.modules, "psi4", None)  # Python's way to say that a module cannot be imported.
    assert not qcengine.get_program("lpbevvv", check=False).found()
    assert "cannot import psi4" in failure(job(), scratch, "resource_error").error_message


@pytest.mark.parametrize(
    ("source", "error_type", "cause"),
    [
        ("raise ImportError('libint2.so is missing')", "resource_error", "libint2.so"),
        ("import os; print('last words'); os._exit(3)", "unknown_error", "last words"),
    ],
)
def test_broken_psi4(source, error_type, cause, scratch, tmp_path, monkeypatch):
    (tmp_path / "psi4.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    assert cause in failure(job(), scratch, error_type).error_message


ENDLESS = job(WATER, method="pbe", keywords={"d_convergence": 1e-30, "maxiter": 10000})


def worker_of(parent, scratch):
    """The parent's descendant that works in this scratch folder, once Psi4 is iterating."""
    wait_for(lambda: any("iter " in path.read_text() for path in scratch.glob("*/work/output.dat")))
    running = (child for child in parent.children(recursive=True) if child.status() != psutil.STATUS_ZOMBIE)
    (worker,) = (child for child in running if child.cwd().startswith(str(scratch)))
    return worker


@pytest.mark.parametrize(
    ("number", "error_type"), [(signal.SIGKILL, "resource_error"), (signal.SIGSEGV, "random_error")]
)
@pytest.mark.long
def test_killed_worker(number, error_type, scratch):
    with ThreadPoolExecutor() as pool:
        future = pool.submit(failure, ENDLESS, scratch, error_type, retries=0)
        worker_of(psutil.Process(), scratch).send_signal(number)
        error = future.result()
    assert number.name in error.error_message
    assert "iter " in error.extras["stdout"]


# Psi4 at its worst for a clean-up: it keeps adding files to its working directory, or dies once they go.
RESTLESS_PSI4 = """
import itertools, os, pathlib
if pathlib.Path.cwd().name != "work":
    raise ImportError("It waits for a job.")
for n in itertools.count():
    pathlib.Path(str(n % 5000)).touch()
    if n == 5000:
        pathlib.Path("output.dat").write_text("iter 1")
    if {fragile} and not os.path.exists(os.environ["PSI_SCRATCH"] + "/job.json"):
        os._exit(1)
"""


@pytest.mark.parametrize(
    ("number", "psi4"),
    [
        pytest.param(signal.SIGINT, None, id="interrupted"),
        pytest.param(signal.SIGKILL, None, id="killed"),
        pytest.param(signal.SIGKILL, RESTLESS_PSI4.format(fragile=False), id="while Psi4 writes"),
        pytest.param(signal.SIGKILL, RESTLESS_PSI4.format(fragile=True), id="while Psi4 needs its files"),
    ],
)
@pytest.mark.long
def test_killed_caller_leaves_no_worker_and_no_scratch(number, psi4, scratch, tmp_path, monkeypatch):
    if psi4:
        (tmp_path / "psi4.py").write_text(psi4)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    code = (
        "import json, signal, sys, qcengine, qcengine_lpbevvv;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "qcengine.compute(json.loads(sys.argv[1]), 'lpbevvv', task_config=json.loads(sys.argv[2]))"
    )
    config = {"scratch_directory": str(scratch), "ncores": 1, "memory": 1}
    command = [sys.executable, "-c", code, json.dumps(ENDLESS), json.dumps(config)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as caller:
        try:
            worker_of(psutil.Process(caller.pid), scratch)
            started = psutil.Process(caller.pid).children(recursive=True)
        finally:
            caller.send_signal(number)
    wait_for(lambda: all(map(has_ended, started)) and not any(scratch.iterdir()), seconds=60)


@pytest.mark.long
def test_task_config_reaches_psi4_and_jobs_do_not_mix(scratch, tmp_path):
    kept = tmp_path / "kept"
    kept.mkdir()
    first = job(method="hf", keywords={"scf_type": "pk"})
    with ThreadPoolExecutor() as pool:
        messy = pool.submit(compute, first, ncores=2, memory=0.75, scratch_directory=str(kept), scratch_messy=True)
        tidy = pool.submit(compute, job(method="hf"), scratch_directory=str(scratch))
    assert "2 Threads,    768 MiB Core" in messy.result().stdout
    assert "1 Threads,   1024 MiB Core" in tidy.result().stdout
    assert "SCF Algorithm Type is PK" in messy.result().stdout
    assert "SCF Algorithm Type is DF" in tidy.result().stdout
    assert list(kept.glob("*/work/output.dat"))


@pytest.mark.long
def test_jobs_share_a_loaded_process_and_nothing_else(scratch, monkeypatch):
    def loaded():
        return {child.pid for child in psutil.Process().children() if not has_ended(child)}

    first = compute(job(), scratch_directory=str(scratch))
    before = loaded()
    compute(job(WATER, keywords={"lpbevvv_solvent": "water", "dft_radial_points": 20}), scratch_directory=str(scratch))
    failure(job(keywords={"maxiter": 1}), scratch, "convergence_error")
    with ThreadPoolExecutor() as pool:
        later = list(pool.map(lambda _: compute(job(), scratch_directory=str(scratch)), range(3)))
    assert loaded() == before
    for result in later:
        assert result.return_result == pytest.approx(first.return_result, abs=1e-11)
        assert result.extras["qcvars"].keys() == first.extras["qcvars"].keys()
    monkeypatch.setenv("PSIPATH", str(scratch))
    compute(job(), scratch_directory=str(scratch))
    (new,) = loaded() - before
    assert psutil.Process(new).environ()["PSIPATH"] == str(scratch)
    psutil.Process(new).kill()
    wait_for(lambda: new not in loaded())
    assert compute(job(), scratch_directory=str(scratch)).success
