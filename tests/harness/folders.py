"""Running scripts/qcfractal, and finding what it has left behind."""

import contextlib
import csv
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil

from .jobs import PROJECT, has_ended

# The script's own second step, so that the test runs in this environment whichever Psi4 it has.
COMMAND = [sys.executable, "-c", "from qcfractal_local.command import main; main()"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(PROJECT / "scripts")}


@contextlib.contextmanager
def new_folder():
    # Not tmp_path: under root, PostgreSQL's user could not reach it.
    with tempfile.TemporaryDirectory(prefix="qcfractal é ") as name:
        yield Path(name).resolve()


def path_with_postgresql_15():
    """Debian 12's, which made the folders of the releases up to 0.4.0. Where that is missing, conda-forge's."""
    tools = Path("/usr/lib/postgresql/15/bin")
    if not (tools / "initdb").exists():
        command = [sys.executable, "-c", "from _setup import programs; print(programs.postgresql('15'))"]
        tools = subprocess.check_output(command, env=ENVIRONMENT, text=True).strip()
    return f"{tools}:{ENVIRONMENT['PATH']}"


def data_set(path, molecules, method="hf", basis="6-31g", **keywords):
    path.write_text(json.dumps({"method": method, "basis": basis, "keywords": keywords, "molecules": molecules}))
    return path


def run(data, folder, *options, **environment):
    """Run the command beside its data set, and return its rows by name and its messages."""
    command = [*COMMAND, data, "--folder", folder, "--workers", "1", *options]
    done = subprocess.run(
        command,
        env=ENVIRONMENT | environment,
        cwd=data.parent,
        capture_output=True,
        text=True,
        timeout=900,
        check=False,
    )
    rows = {row[0]: [float(cell) for cell in row[1:] if cell] for row in csv.reader(done.stdout.splitlines()[1:])}
    assert rows, done.stderr
    assert done.returncode == (0 if all(rows.values()) else 1), done.stderr
    return rows, done.stderr


def processes_in(folder):
    """The command lines of the live processes that name the folder or work in it."""
    return [
        process.info["cmdline"]
        for process in psutil.process_iter(["cmdline", "cwd"], ad_value="")
        if str(folder) in f"{process.info['cwd']} {' '.join(process.info['cmdline'] or ())}" and not has_ended(process)
    ]


def write_helium_basis(path, exponent):
    """Write a basis of one Gaussian, and return helium's Hartree-Fock energy in it."""
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"spherical\n****\nHe 0\nS 1 1.00\n {exponent} 1.0\n****\n")
    return 3 * exponent - (8 * np.sqrt(2) - 2) * np.sqrt(exponent / np.pi)
