"""The whole term on large molecules. Redraws docs/images/large_molecules.png.

    .venv/bin/python benchmarks/large_molecules.py [PART ...]      # 15 minutes

The parts are dimer, sizes, semilocal, memory, serial, exchange and points; all by default. Times are from the density
matrix to the Fock matrix or the gradient. A gradient follows a build, as it follows an SCF.
"""

import sys
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import psi4
from _common import THREADS, print_table, timed
from _internals import EXCHANGE_STEPS, ThreadPool, fitted_integrals, forget_kernels, semilocal_part
from _large_molecules import alkane, water_cluster
from _psi4_tools import new_build, our_term, start
from headline import builds_beside_psi4
from scaling import growth

PLOT = Path(__file__).resolve().parent.parent / "docs" / "images" / "large_molecules.png"
METHODS = {"lpbevvv": "lpbevvv", "exact VV10": "lc-vv10-fast"}
SERIES = {"water": (water_cluster, (11, 33, 100, 333)), "alkane": (alkane, (32, 332))}
STAGES = ("set-up", "build", "gradient")
MIB, MANY_THREADS = 2**20, 16


def stage_times(method: str, basis: Any, matrix: np.ndarray) -> tuple[float, float, float]:
    forget_kernels()
    set_up, (_, term) = timed(lambda: our_term(method, basis))
    first = new_build(term, matrix * (1.0 - 1e-14), 1)[0]
    build = new_build(term, matrix, 3 if len(matrix) < 2000 else 1)[0]
    set_up += max(first - build, 0.0)  # The first build lays out the meshes.
    return set_up, build, timed(lambda: term.gradient(matrix))[0]


def sizes() -> None:
    results: dict[tuple[str, str], dict[int, tuple[float, ...]]] = {}

    def rows() -> Iterator[tuple[object, ...]]:
        for shape, (make, counts) in SERIES.items():
            for count in counts:
                basis, matrix = make(count)
                atoms = basis.molecule().natom()
                for name, method in METHODS.items():
                    times = results.setdefault((shape, name), {})[atoms] = stage_times(method, basis, matrix)
                    yield shape, atoms, name, *(f"{seconds:.3g} s" for seconds in times)

    print_table("Size", ("molecule", "atoms", "method", *STAGES), rows())
    ratios = []
    for key, times in results.items():
        hundred, thousand = (
            np.array(times[min(times, key=lambda n, size=size: abs(n - size))]) for size in (100, 1000)
        )
        ratios.append((*key, *(f"{ratio:.1f}" for ratio in (*thousand / hundred, *hundred[::2] / hundred[1]))))
    columns = (*(f"{stage}, 1,000 over 100 atoms" for stage in STAGES), "set-up over build", "gradient over build")
    print_table("Growth, and the stages at 100 atoms", ("molecule", "method", *columns), ratios)
    plot(results)


def plot(results: dict[tuple[str, str], dict[int, tuple[float, ...]]]) -> None:
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
    for index, (stage, axes) in enumerate(zip(STAGES, panels, strict=True)):
        for (shape, name), times in results.items():
            style = ("o-" if shape == "water" else "s--") + f"C{list(METHODS).index(name)}"
            axes.loglog(list(times), [t[index] for t in times.values()], style, label=f"{name}, {shape}", markersize=4)
        axes.loglog([30, 1000], [0.06, 2.0], ":", color="grey", label="linear")
        axes.set(title=stage, xlabel="atoms (def2-SVP)")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(f"seconds, {THREADS} threads")
    panels[0].legend(fontsize=8)
    figure.savefig(PLOT, dpi=100)


def semilocal_steps(basis: Any) -> tuple[Callable[[np.ndarray], object], ...]:
    psi4.core.clean_options()
    psi4.set_options({"scf_type": "df", "lpbevvv_algorithm": "fmm"})
    return semilocal_part("wb97m-v-fast", basis)


def semilocal() -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        builds = []
        for basis, matrix in map(water_cluster, (33, 333)):
            build = semilocal_steps(basis)[0]
            builds.append(timed(lambda build=build, matrix=matrix: build(matrix))[0])
            yield basis.molecule().natom(), f"{builds[-1]:.3g} s", f"{builds[-1] / builds[0]:.1f}"

    print_table("The semilocal part of ωB97M-V for water, on 75×302", ("atoms", "one exact build", "ratio"), rows())


def memory() -> None:
    basis, matrix = water_cluster(36)
    plenty, rows = psi4.core.get_memory(), []
    psi4.core.set_memory_bytes(500 * MIB, True)
    for name, method in METHODS.items():
        tracemalloc.start()
        part, term = our_term(method, basis)
        term.build(matrix)
        term.gradient(matrix)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        build = new_build(term, 0.999 * matrix, 1)[0]
        rows.append(
            (
                name,
                part.plan.algorithm,
                f"{peak / MIB:.0f} MiB",
                f"{part.bytes_needed / MIB:.0f} MiB",
                f"{build:.3g} s",
            )
        )
    psi4.core.set_memory_bytes(plenty, True)
    print_table("36 waters in Psi4's default 500 MiB", ("method", "algorithm", "peak", "reserved", "build"), rows)


def serial_share(work: Callable[[], object]) -> float:
    """The share of the time that is not spent in a piece of work with a task for each of many threads.

    The work is cut up for that many, and one thread does it all.
    """
    shared, depth = [], []

    def watched(original: Callable[..., Any], tasks: Callable[..., int]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            arguments = tuple(list(own) if isinstance(own, Iterator) else own for own in arguments)  # To count them.
            depth.append(None)
            seconds, result = timed(lambda: original(*arguments))
            depth.pop()
            shared.append(seconds * (not depth and tasks(*arguments) >= MANY_THREADS))
            return result

        return call

    with ExitStack() as patches:
        patches.enter_context(patch.object(ThreadPool, "map", lambda _, function, items: list(map(function, items))))
        for name, tasks in (
            ("map", lambda *a: len(list(a[2]))),
            ("run_tasks", lambda *a: a[2]),
            ("over_ranges", lambda *a: a[2]),
        ):
            patches.enter_context(patch.object(ThreadPool, name, watched(getattr(ThreadPool, name), tasks)))
        begin = perf_counter()
        work()
        return 1.0 - sum(shared) / (perf_counter() - begin)


def serial() -> None:
    basis, matrix = water_cluster(33)
    psi4.core.set_num_threads(MANY_THREADS, quiet=True)
    rows = []
    for name, method in METHODS.items():
        term = our_term(method, basis)[1]
        term.build(0.999 * matrix)
        shares = (serial_share(lambda step=step: step(matrix)) for step in (term.build, term.gradient))
        rows.append((name, *(f"{100 * share:.1f}%" for share in shares)))
    shares = [serial_share(lambda step=step: step(matrix)) for step in semilocal_steps(basis)]
    rows.append(("the semilocal part", *(f"{100 * share:.1f}%" for share in shares)))
    psi4.core.set_num_threads(THREADS, quiet=True)
    print_table("What runs on one thread only, for 33 waters", ("method", "build", "gradient"), rows)


def exchange() -> None:
    """The operations of a build are those of its two half-transformations and of their product."""
    basis, square = water_cluster(20)[0], np.ones((2000, 2000))
    fitting = psi4.core.BasisSet.build(basis.molecule(), "DF_BASIS_SCF", "def2-universal-jkfit", quiet=True)
    orbitals, made = np.random.default_rng(0).normal(size=(basis.nbf(), 100)), []
    set_up = serial_share(lambda: made.append(fitted_integrals(basis, fitting, 100, ThreadPool(MANY_THREADS))))
    (integrals,) = made
    shares = set_up, *(serial_share(lambda s=step: s(integrals, orbitals)) for step in EXCHANGE_STEPS)
    integrals.pool = pool = ThreadPool(THREADS)
    peak = THREADS * 2 * len(square) ** 3 / timed(lambda: pool.map(lambda a: a @ a, THREADS * [square]), 3)[0]
    operations = 2 * orbitals.shape[1] * fitting.nbf() * (2 * integrals.multiplicities.sum() + basis.nbf() ** 2)
    rate = operations / timed(lambda: integrals.of_orbitals(orbitals), 3)[0]
    header = ("build", "of a large matrix product's rate", "serial: set-up", "build", "gradient")
    row = (f"{rate / 1e9:.0f} GFLOP/s", *(f"{100 * share:.1f}%" for share in (rate / peak, *shares)))
    print_table("Coulomb and exchange of 20 waters", header, [row])


PARTS = {
    "dimer": lambda: builds_beside_psi4(11),
    "sizes": sizes,
    "semilocal": semilocal,
    "memory": memory,
    "serial": serial,
    "exchange": exchange,
    "points": growth,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"There is no part {', '.join(sorted(unknown))}. Choose among {', '.join(PARTS)}.")
    start()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
