"""What the QCEngine harness adds to a job, and whether concurrent jobs survive a cold Numba cache.

    .venv/bin/python benchmarks/harness.py

Prints a Markdown table. The exit status is 1 if an energy is wrong.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import qcengine

import qcengine_lpbevvv  # noqa: F401

REPEATS = 5
CALLERS = 4
TOLERANCE = 1e-8
CONFIG = {"ncores": 1, "memory": 1}
PROGRAMS = Path(sys.executable).parent

Job = dict[str, Any]


def water(number: int) -> Job:
    """Jobs that differ in geometry and in algorithm, so that a mix-up shows and all kernels get compiled."""
    y = 1.40 + 0.01 * number
    return {
        "molecule": {"symbols": ["O", "H", "H"], "geometry": [0, 0, 0.22, 0, y, -0.89, 0, -y, -0.89]},
        "driver": "energy",
        "model": {"method": "lpbevvv", "basis": "def2-svp"},
        "keywords": {"e_convergence": 1e-9, "lpbevvv_algorithm": ("df", "fmm", "direct")[number % 3]},
    }


def as_psi4_input(job: Job) -> str:
    xyz = job["molecule"]["geometry"]
    atoms = [" ".join(map(str, [symbol, *xyz[3 * n : 3 * n + 3]])) for n, symbol in enumerate("OHH")]
    lines = [
        "import psi4_lpbevvv",
        "memory 1 GiB",
        *["molecule {", *atoms, "units bohr", "no_com", "no_reorient", "}"],
        *(f"set {name} {value}" for name, value in job["keywords"].items()),
        "set basis def2-svp",
        "open('energy', 'w').write(repr(energy('lpbevvv')))",
    ]
    return "\n".join(lines) + "\n"


def by_psi4(job: Job) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.dat").write_text(as_psi4_input(job))
        subprocess.run([PROGRAMS / "psi4", "-n", "1", "input.dat"], cwd=folder, check=True)
        return float(Path(folder, "energy").read_text())


def by_compute(job: Job) -> float:
    return float(qcengine.compute(job, "lpbevvv", raise_error=True, task_config=CONFIG).return_result)


def by_command(job: Job) -> float:
    command = [
        sys.executable,
        "-c",
        "from qcengine.cli import main; main()",
        "run",
        "lpbevvv",
        json.dumps(job),
    ]
    command += [f"--{name}={value}" for name, value in CONFIG.items()]
    return float(json.loads(subprocess.check_output(command))["return_result"])


def median_seconds(*routes: Callable[[], object]) -> list[float]:
    """Take turns, so that a change in the machine's load hits every route alike."""
    times: list[list[float]] = [[] for _ in routes]
    for _ in range(REPEATS):
        for route, record in zip(routes, times, strict=True):
            start = time.perf_counter()
            route()
            record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


def start_up_cost() -> float:
    """The seconds that Python reports for the import in qcengine_lpbevvv.pth."""
    command = [sys.executable, "-X", "importtime", "-c", "import qcengine_lpbevvv"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    (line,) = (line for line in report.splitlines() if line.endswith(" qcengine_lpbevvv"))
    return int(line.split("|")[1]) * 1e-6


def on_a_cold_cache(jobs: list[Job]) -> tuple[list[float], float]:
    """The jobs import a copy of the plugin, since they would find the kernels beside the installed one."""
    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(CALLERS) as callers:
        package = Path(__file__).resolve().parent.parent / "psi4_lpbevvv"
        shutil.copytree(package, Path(cache, package.name), ignore=shutil.ignore_patterns("__pycache__"))
        sys.path.insert(0, cache)  # The harness hands it on.
        os.environ["NUMBA_CACHE_DIR"] = cache
        start = time.perf_counter()
        energies = list(callers.map(by_compute, jobs))
        seconds = time.perf_counter() - start
        if not any(Path(cache).rglob("*.kernel")):
            sys.exit("The jobs did not use the empty cache.")
    return energies, seconds


def main() -> None:
    jobs = [water(number) for number in range(8)]
    expected = [by_psi4(job) for job in jobs]  # This also warms the usual cache.
    first = jobs[0]
    plain, call, command = median_seconds(lambda: by_psi4(first), lambda: by_compute(first), lambda: by_command(first))
    hook = statistics.median(start_up_cost() for _ in range(REPEATS))
    energies, cold = on_a_cold_cache(jobs)
    errors = [abs(got - wanted) for got, wanted in zip(energies, expected, strict=True)]
    right = sum(error < TOLERANCE for error in errors)

    rows = [
        ("`psi4 input.dat`", f"{plain:.2f} s", ""),
        ("`qcengine.compute`", f"{call:.2f} s", f"adds {call - plain:+.2f} s"),
        ("`qcengine run`", f"{command:.2f} s", f"adds {command - plain:+.2f} s, with QCEngine's own start"),
        ("start-up hook", f"{hook * 1e3:.1f} ms", "at each start of Python"),
        (
            f"{len(jobs)} jobs, {CALLERS} callers, cold Numba cache",
            f"{cold:.0f} s",
            f"{right} of {len(jobs)} equal the Psi4 input's energy; worst {max(errors):.0e} Eh",
        ),
    ]
    print(f"Water, lpbevvv/def2-SVP, one core a job. Single jobs are medians of {REPEATS}.\n")
    for row in [("route", "wall time", "result"), ("---",) * 3, *rows]:
        print(f"| {' | '.join(row)} |")
    sys.exit(right != len(jobs))


if __name__ == "__main__":
    main()
