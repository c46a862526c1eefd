"""ωB97M-V jobs in def2-TZVPD on drug molecules, beside version 0.4.0 with the same memory.

    .venv/bin/python benchmarks/drug_molecules.py [JOB ...]

The jobs are gradient (5 minutes), lean (5), default (2), imatinib (35), paclitaxel (7) and serial (1); all by default.
A job that ends in "+" leaves the old version out. This needs the project's git history.
"""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from _common import THREADS, print_table, timed

ROOT, OLD = Path(__file__).resolve().parent.parent, "dfa8ea4"
JOBS = {  # The molecule, the basis, the driver and the GiB.
    "gradient": ("lidocaine", "def2-tzvpd", "gradient", 12),
    "lean": ("lidocaine", "def2-tzvpd", "energy", 2),
    "default": ("lidocaine", "def2-svp", "energy", 0.5),
    "imatinib": ("imatinib", "def2-tzvpd", "energy", 12),
}
ONE_JOB = """
import json, resource, sys, time
import psi4, psi4_lpbevvv
geometry, basis, driver, gibibytes, threads = json.loads(sys.argv[1])
psi4.core.set_output_file("output.dat", False)
psi4.core.IOManager.shared_object().set_default_path(".")
psi4.set_num_threads(threads)
psi4.geometry("F\\nH 1 0.9")
psi4.gradient("wb97m-v-fast/sto-3g")  # To load the kernels.
psi4.core.clean()
psi4.core.set_output_file("job.dat", False)
psi4.core.set_memory_bytes(int(gibibytes * 2**30))
psi4.geometry(geometry)
start = time.perf_counter()
state = getattr(psi4, driver)(f"wb97m-v-fast/{basis}", return_wfn=True)[1]
seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps([seconds, peak, state.iteration_, state.energy()]))
"""


def geometry_of(name: str) -> str:
    return (ROOT.parent / "shared" / "molecules" / f"{name}.xyz").read_text().split("\n", 2)[2]


def run(name: str, package: Path) -> tuple[float, float, int, float, str]:
    """Seconds, peak GiB, iterations, the energy, and the way that the output names."""
    molecule, *settings = JOBS[name]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", ONE_JOB, json.dumps([geometry_of(molecule), *settings, THREADS])]
        printed = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(package)})
        text = Path(folder, "job.dat").read_text()
    print(*re.findall(r".*(?:Time, |Gradient \(psi4).*", text), sep="\n", file=sys.stderr)
    way = re.search(r"Density fitting: (.*)", text)
    return *json.loads(printed.splitlines()[-1]), way[1] if way else "Psi4's"


def job_rows(names: list[str]) -> Iterator[tuple[object, ...]]:
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", OLD, "psi4_lpbevvv"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
        for name in names:
            versions = {"now": ROOT} | ({} if name.endswith("+") else {"0.4.0": Path(old)})
            for version, package in versions.items():
                seconds, peak, iterations, energy, way = run(name.rstrip("+"), package)
                job = ", ".join(map(str, JOBS[name.rstrip("+")])) + " GiB"
                yield job, version, f"{seconds:.0f} s", f"{peak:.2f} GiB", iterations, f"{energy:.9f}", way


def paclitaxel_rows() -> Iterator[tuple[str, ...]]:
    """Each kind of build is timed for one batch of orbitals, with the 10.5 GiB that 16 leave to the integrals."""
    import numpy as np
    from _internals import ThreadPool, direct_integrals

    seconds, (integrals, halves) = timed(
        lambda: direct_integrals(geometry_of("paclitaxel"), 10.5 * 2**30, ThreadPool(THREADS))
    )
    orbitals = np.random.default_rng(0).normal(size=(integrals.layout.basis.size, integrals.layout.orbitals))
    yield "set-up", "1", f"{seconds:.0f} s"
    batches = -(-orbitals.shape[1] // halves)
    own = orbitals[:, : -(-orbitals.shape[1] // batches)].copy()
    for name, is_rough in (("rough", True), ("exact", False)):
        yield f"{name} exchange", str(batches), f"{timed(partial(integrals.exchange, own, is_rough))[0]:.0f} s"
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB")


def serial_rows() -> Iterator[tuple[str, ...]]:
    import numpy as np
    from _internals import ThreadPool, direct_integrals
    from large_molecules import MANY_THREADS, serial_share

    integrals = direct_integrals(geometry_of("lidocaine"), 3 * 2**30, ThreadPool(MANY_THREADS))[0]
    orbitals = np.random.default_rng(0).normal(size=(integrals.layout.basis.size, integrals.layout.orbitals))

    def cheap_step() -> object:
        return integrals.with_coulomb(orbitals @ orbitals.T, lambda: integrals.exchange_on_occupied(orbitals, True))

    cheap_step()
    yield tuple(f"{serial_share(work):.1%}" for work in (cheap_step, lambda: integrals.of_spins([orbitals])))


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*JOBS, "paclitaxel", "serial"]
    if names := [name for name in chosen if name.rstrip("+") in JOBS]:
        print_table("Whole jobs", ("job", "version", "time", "peak", "iterations", "energy", "way"), job_rows(names))
    if "paclitaxel" in chosen:
        print_table("Paclitaxel", ("stage", "batches", "one batch"), paclitaxel_rows())
    if "serial" in chosen:
        print_table("The serial share for lidocaine", ("cheap step", "exact build"), serial_rows())
