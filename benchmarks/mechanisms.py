"""Whole jobs in a solvent and whole frequency jobs, each beside a gradient job in a vacuum.

    .venv/bin/python benchmarks/mechanisms.py PYTHON_WITH_PYSCF [PART ...]

The parts are solvent (4 minutes), sizes (over 12), frequencies (7), lidocaine (8) and triple-zeta (3).
All run by default.
"""

import resource
import subprocess
import sys
from collections.abc import Iterator

import psi4
from _common import THREADS, print_table, timed
from _internals import solvent_alone
from _large_molecules import water_drop
from _psi4_tools import prepare, start
from drug_molecules import geometry_of
from fewer_scfs import ETHANOL

SHIFT = """C 0 0.745 0.93\nC 0 -0.745 0.93\nC 0 -1.15 -0.41\nC 0 0 -1.22\nC 0 1.15 -0.41\nH 1.03 0 1.15
H -0.13 1.35 1.82\nH -0.13 -1.35 1.82\nH 0.03 -2.18 -0.755\nH 0.03 0 -2.31\nH 0.03 2.18 -0.755"""
IN_PYSCF = """
import sys, time
from pyscf import gto, lib
atoms, threads, job = sys.argv[1:]
lib.num_threads(int(threads))
mf, start = gto.M(atom=atoms, basis="def2-svp", verbose=0, max_memory=8000).RKS(xc="wb97x").density_fit(), time.time()
mf = (mf.PCM() if job == "solvent" else mf).run()
(mf.Hessian() if job == "hessian" else mf.Gradients()).kernel()
print(time.time() - start)
"""


def seconds(driver: str, method: str, geometry: str, **options: object) -> float:
    prepare(geometry, **options)
    psi4.set_memory("8 GiB", quiet=True)
    return timed(lambda: getattr(psi4, driver)(method))[0]


def in_pyscf(geometry: str, job: str) -> float:
    """ωB97X without a nonlocal term, with density fitting, on PySCF's pruned grid."""
    command = [sys.argv[1], "-c", IN_PYSCF, geometry, str(THREADS), job]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def solvent_rows() -> Iterator[tuple[str, ...]]:
    jobs = [("transition state", SHIFT, "lpbevvv")]
    jobs += [(name, geometry_of(name), "wb97m-v-fast") for name in ("paracetamol", "lidocaine")]
    for name, geometry, method in jobs:
        vacuum, water = (seconds("gradient", method, geometry, lpbevvv_solvent=kind) for kind in ("none", "water"))
        theirs = "not run" if name == "lidocaine" else f"{in_pyscf(geometry, 'solvent'):.3g} s"
        yield f"{name}, `{method}`", f"{vacuum:.3g} s", f"{water:.3g} s", f"{water / vacuum:.2f}", theirs


def size_rows() -> Iterator[tuple[str, ...]]:
    for geometry in (*map(geometry_of, ("lidocaine", "imatinib", "paclitaxel")), water_drop(100)[0]):
        prepare(geometry)
        points, least, whole, *times = solvent_alone(psi4.core.get_active_molecule(), kept=2.0 * 2**30)
        yield (
            str(psi4.core.get_active_molecule().natom()),
            str(points),
            f"{least / 2**30:.2f}",
            f"{whole / 2**30:.1f}",
            *(f"{t:.3g} s" for t in times),
        )


def frequency_row(name: str, method: str, **options: object) -> tuple[str, ...]:
    gradient, frequency = (
        seconds(driver, method, geometry_of(name), **options) for driver in ("gradient", "frequency")
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    label = ", ".join([name, f"`{method}`", *map(str, options.values())])
    return label, f"{gradient:.3g} s", f"{frequency:.3g} s", f"{frequency / gradient:.1f}", f"{peak:.1f} GiB"


def frequency_rows() -> Iterator[tuple[str, ...]]:
    yield frequency_row("paracetamol", "lpbevvv")
    yield frequency_row("paracetamol", "lpbevvv", lpbevvv_solvent="water")
    yield frequency_row("paracetamol", "wb97m-v-fast")


def ethanol_rows() -> Iterator[tuple[str, ...]]:
    ours, theirs = seconds("frequency", "lpbevvv", ETHANOL), in_pyscf(ETHANOL, "hessian")
    yield f"{ours:.3g} s", f"{theirs:.3g} s", f"{ours / theirs:.2f}"


if __name__ == "__main__":
    parts = sys.argv[2:] or ["solvent", "sizes", "frequencies", "lidocaine", "triple-zeta"]
    start()
    for method in ("lpbevvv", "wb97m-v-fast"):  # To load the kernels.
        seconds("frequency", method, "F\nH 1 0.9", lpbevvv_solvent="water")
    header = "job", "gradient", "frequencies", "ratio", "peak memory so far"
    if "solvent" in parts:
        print_table("Gradient jobs", ("job", "vacuum", "water", "ratio", "PySCF's `wb97x` in water"), solvent_rows())
    if "frequencies" in parts:
        print_table("Frequencies of ethanol", ("`lpbevvv`", "PySCF's `wb97x`", "ratio"), ethanol_rows())
        print_table("Frequency jobs", header, frequency_rows())
    if "triple-zeta" in parts:
        print_table("In triple zeta", header, [frequency_row("paracetamol", "lpbevvv", basis="def2-tzvp")])
    if "lidocaine" in parts:
        print_table("Lidocaine", header, [frequency_row("lidocaine", "lpbevvv")])
    if "sizes" in parts:
        columns = "atoms", "points", "least GiB", "GiB of all integrals", "first step", "later step", "gradient"
        print_table("The solvent alone", columns, size_rows())
