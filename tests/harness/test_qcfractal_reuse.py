"""A kept folder gives a stored record only for the same job, also if an earlier release made it."""

import io
import json
import re
import subprocess
import sys
import tarfile
from types import SimpleNamespace

import pytest
from qcelemental.models.v2 import Molecule

from .folders import ENVIRONMENT, data_set, new_folder, path_with_postgresql_15, run, write_helium_basis
from .jobs import PROJECT, QUICK, attempt, compute, job

pytestmark = pytest.mark.qcfractal

EXACT = {"scf_type": "pk", "guess": "core"}
FIELD = {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0.05, 0, 0]}


def directly(text, method, basis, keywords):
    return compute(job(Molecule.from_data(text), "energy", method, basis, keywords, version=2)).return_result


@pytest.mark.slow
def test_symmetry_basis_files_and_failures(tmp_path):
    # The first two have one hash in QCFractal. The basis file has no neon.
    molecules = {"plain": "He 0 0 0", "label": "He_b 0 0 0\nsymmetry c1", "Ne": "Ne 0 0 0"}
    data = data_set(tmp_path / "set.json", molecules, **EXACT)
    basis = tmp_path / "bases" / "6-31g.gbs"

    def write_basis(exponent):
        labelled = write_helium_basis(basis, 2 * exponent)
        entry = basis.read_text().replace("He 0", "He_b 0").removeprefix("spherical\n****\n")
        plain = write_helium_basis(basis, exponent)
        basis.write_text(basis.read_text() + entry)
        return {"plain": [plain], "label": [labelled], "Ne": []}

    with new_folder() as folder:
        for exponent in (0.77, 1.5):
            expected = write_basis(exponent)
            rows, messages = run(data, folder, PSIPATH="bases")
            assert rows == {name: pytest.approx(row, abs=1e-9) for name, row in expected.items()}
            assert "2 complete, 1 error" in messages
        assert "2 records again, since 6-31g.gbs may have changed" in messages
        attempts = re.findall(r"Acquired (\d+) new", (folder / "manager.log").read_text())
        assert sum(map(int, attempts)) == 2 * len(molecules)  # The failure was not tried twice.

        expected = write_basis(0.77)
        rows, messages = run(data, folder, PSIPATH="bases")
        assert rows["plain"] == pytest.approx(expected["plain"], abs=1e-9)
        assert "Keeping 3 records. 1 of them failed" in messages
        assert "Ne: input_error" in messages


@pytest.mark.slow
def test_symmetry_reaches_the_fragments(tmp_path):
    dimer = "He 0 0 -1.5\n--\nHe 0 0 1.5"
    molecules = {name: f"{dimer}\nsymmetry {name}" for name in ("d2h", "c1")}
    with new_folder() as folder:
        data = data_set(tmp_path / "set.json", molecules, basis="cc-pvdz", **QUICK, **FIELD)
        rows, messages = run(data, folder, "--counterpoise")
        assert "Computing 1 records again, which failed" in run(data, folder, "--counterpoise", "--retry")[1]
    whole, part = (directly(f"{text}\nsymmetry c1", "hf", "cc-pvdz", FIELD) for text in (dimer, "@" + dimer))
    assert rows == {"d2h": [], "c1": pytest.approx([whole, whole - 2 * part], abs=1e-9)}
    assert "does not have the symmetry d2h" in messages


@pytest.mark.parametrize(
    ("error_type", "changes", "kept"),
    [
        (None, {}, True),
        (None, {"psi4_version": "1.8"}, False),
        ("input_error", {}, True),
        ("convergence_error", {}, True),
        ("convergence_error", {"psi4_version": "1.8"}, False),
        ("input_error", {"version": "0.2.0"}, False),
        ("resource_error", {}, False),
        ("random_error", {}, False),
    ],
)
def test_another_psi4_and_which_failures_last(error_type, changes, kept, monkeypatch):
    monkeypatch.syspath_prepend(PROJECT / "scripts")
    from qcportal.qcschema_v1 import Provenance

    from qcfractal_local.reuse import Judge

    today = attempt(job(extras={"extra_infiles": 0})).error.extras["provenance"]
    record = SimpleNamespace(
        status="error" if error_type else "complete",
        provenance=Provenance(**today | changes),
        error={"error_type": error_type, "extras": {"provenance": today | changes}},
    )
    assert (Judge(retry=False).objection(record) is None) == kept


def test_a_basis_file_that_appears_changes_or_goes(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(PROJECT / "scripts")
    from qcfractal_local.reuse import Judge

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PSIPATH", "bases")
    basis, request = (
        tmp_path / "bases" / "6-31g.gbs",
        job({"symbols": ["He"], "geometry": [0, 0, 0]}, method="hf", version=2),
    )
    from_library = SimpleNamespace(status="complete", provenance=compute(request).provenance)
    write_helium_basis(basis, 0.77)
    from_file = SimpleNamespace(status="complete", provenance=compute(request).provenance)

    def kept():
        return [Judge(retry=False).objection(record) is None for record in (from_library, from_file)]

    assert kept() == [False, True]
    write_helium_basis(basis, 1.5)
    assert kept() == [False, False]
    basis.unlink()
    assert kept() == [True, False]


def test_a_folder_of_postgresql_15_opens_on_a_machine_that_has_another_version(tmp_path):
    other = tmp_path / "initdb"
    other.write_text("#!/bin/sh\necho 'initdb (PostgreSQL) 17.2'\n")
    other.chmod(0o755)
    data = data_set(tmp_path / "set.json", {"He": "He 0 0 0"})
    with new_folder() as folder:
        stored, _ = run(data, folder, PATH=path_with_postgresql_15())
        assert (folder / "postgres/data/PG_VERSION").read_text() == "15\n"
        (folder / "database.log").unlink()
        rows, messages = run(data, folder, PATH=f"{tmp_path}:{ENVIRONMENT['PATH']}")
        assert re.search(r"starting PostgreSQL 15.* on \S+-(conda|apple)-", (folder / "database.log").read_text())
    assert "Keeping 1 records" in messages
    assert rows == stored


# Several data sets in one start of the server, which the command itself does not offer.
IN_AN_EARLIER_RELEASE = """
import json, sys
from pathlib import Path
from qcportal import PortalClient
from qcfractal_local import command, dataset, fractal, records

energies = {}
opened = command.workspace.opened if hasattr(records, "Batch") else command._workspace
with opened(Path(sys.argv[1])) as folder, fractal.server(folder) as server:
    client = PortalClient(server.address, server.username, server.password, show_motd=False)
    manager = fractal.Manager(folder, server, 1, 1, 1.0)
    for path in map(Path, sys.argv[2:]):
        if hasattr(records, "Batch"):  # From 0.3.0 on.
            (batch := records.Batch(client, dataset.read(path, False), False)).wait(manager.keep_alive)
            (record,) = batch.by_name()["He"]
        else:
            (record,) = records.compute(client, dataset.read(path, False), manager.keep_alive)["He"]
        energies[path.stem] = [record.return_result, record.provenance.version]
    manager.stop()
print(json.dumps(energies))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("version", "commit"), [("0.1.0", "5f1b725"), ("0.2.0", "0cfaaff"), ("0.3.0", "ef34151")])
def test_a_folder_of_an_earlier_release(version, commit, tmp_path):
    archive = subprocess.run(["git", "archive", commit], cwd=PROJECT, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip("needs the project's git history")
    release = tmp_path / "release"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(release, filter="data")

    by_argument = {"function_kwargs": {"dft_functional": "rvv10"}, "lpbevvv_algorithm": "direct"}
    jobs = {  # The method, the basis, the keywords, and whether the record is to be kept.
        "plain": ("lc-vv10-fast", "6-31g", {"lpbevvv_algorithm": "direct"}, True),
        "hole": ("lpbevvv", "6-31g", {"lpbevvv_algorithm": "direct"}, False),
        "dft_functional": ("scf", "6-31g", by_argument, version != "0.1.0"),
        "field": ("hf", "cc-pvdz", FIELD, version == "0.3.0"),
        "own basis": ("hf", "3-21g", EXACT, False),
    }
    sets = {
        name: data_set(tmp_path / f"{name}.json", {"He": "He 0 0 0"}, method, basis, **QUICK | keywords)
        for name, (method, basis, keywords, _) in jobs.items()
    }
    write_helium_basis(tmp_path / "bases" / "3-21g.gbs", 0.77)  # Only the earlier release sees this file.
    path = ":".join(str(release / part) for part in ("", "harness", "scripts"))
    environment = ENVIRONMENT | {"PATH": path_with_postgresql_15(), "PYTHONPATH": path}
    environment |= {"PSIPATH": str(tmp_path / "bases"), "no_proxy": "127.0.0.1"}

    with new_folder() as folder:
        command = [sys.executable, "-c", IN_AN_EARLIER_RELEASE, folder, *sets.values()]
        done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        stored = json.loads(done.stdout)
        for name, (method, basis, keywords, kept) in jobs.items():
            rows, messages = run(sets[name], folder)
            assert rows["He"] == pytest.approx([directly("He 0 0 0", method, basis, keywords)], abs=1e-7), name
            assert stored[name][1] == version
            assert ("Keeping 1 records" if kept else "Computing 1 records again") in messages, name
            assert (abs(rows["He"][0] - stored[name][0]) < 1e-9) == kept, name
        assert "Keeping 1 records" in run(sets["field"], folder)[1]
