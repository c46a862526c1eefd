"""The multilevel summation through nonlocal_correlation(): size, shape, threads, and against direct.

.venv/bin/python benchmarks/scaling.py
"""

import resource
import tracemalloc
from collections.abc import Iterator

import numpy as np
from _common import THREADS, print_table, timed
from _promolecules import Arrays, benzene_dimer, lattice, promolecule

from psi4_lpbevvv import nonlocal_correlation

HEADER = ("system", "points", "time", "memory", "time ratio", "memory ratio")


def seconds(arrays: Arrays, algorithm: str = "fmm", threads: int = THREADS, repeats: int = 5) -> tuple[float, float]:
    return timed(lambda: nonlocal_correlation(*arrays, algorithm=algorithm, threads=threads).e6, repeats)


def compared(systems: dict[str, np.ndarray], with_previous: bool) -> Iterator[tuple[object, ...]]:
    """Ratios are to the row before, or to the first."""
    base = None
    for name, centres in systems.items():
        arrays = promolecule(centres)
        tracemalloc.start()
        seconds(arrays, repeats=1)
        cost = np.array([0.0, tracemalloc.get_traced_memory()[1] / 2**20])
        tracemalloc.stop()
        cost[0] = seconds(arrays, repeats=3)[0]
        ratios = ("", "") if base is None else (f"{ratio:.1f}" for ratio in cost / base)
        yield name, f"{len(arrays[1]):,}", f"{cost[0]:.3g} s", f"{cost[1]:.0f} MiB", *ratios
        base = cost if with_previous or base is None else base


def second_thread(arrays: Arrays, algorithm: str) -> tuple[float, float, float]:
    """Medians of the time on one thread, on two, and of their ratio. They take turns, as the machine's speed drifts."""
    times = np.array([[seconds(arrays, algorithm, threads, 1)[0] for threads in (1, 2)] for _ in range(31)])
    one, two = np.median(times, axis=0)
    return one, two, float(np.median(times[:, 0] / times[:, 1]))


def against_direct() -> Iterator[tuple[object, ...]]:
    benzene = promolecule(benzene_dimer(), 50)
    few = (benzene[0][::10], benzene[1][::10], benzene[2][::10], benzene[3][::10])
    for name, arrays, algorithm in (
        ("benzene dimer, 50×146", benzene, "fmm"),
        ("100 atoms", promolecule(lattice(4, 5, 5)), "fmm"),
        ("control: a small direct sum", few, "direct"),
    ):
        one, two, ratio = second_thread(arrays, algorithm)
        direct = ("", "", "")
        if arrays is benzene:
            slow, exact = seconds(arrays, "direct", repeats=1)
            direct = (f"{slow:.3g} s", f"{slow / two:.0f}", f"{seconds(arrays, repeats=1)[1] - exact:.0e}")
        yield name, f"{one:.3g} s", f"{two:.3g} s", f"{ratio:.2f}", *direct


if __name__ == "__main__":
    for warm_up in ("fmm", "direct"):
        seconds(promolecule(lattice(1, 1, 2)), warm_up, repeats=1)
    columns = ("system", "one thread", "two", "ratio", "direct, two", "times faster", "error, Eh")
    print_table("Threads, and the direct sum", columns, against_direct())
    half = lattice(2, 5, 5)
    shapes = {
        "compact": lattice(4, 5, 5),
        "two halves 1,000 Å apart": np.vstack([half, half + 1091.0]),
        "sheet": lattice(10, 10, 1),
        "chain, two atoms wide": lattice(50, 2, 1, spacing=2.4),
        "the same along a diagonal": lattice(50, 2, 1, spacing=2.4) @ np.linalg.qr(np.tril(np.ones((3, 3))))[0].T,
    }
    print_table("Shapes of 100 atoms", HEADER, compared(shapes, False))
    sizes = {"10 atoms": lattice(1, 2, 5), "100 atoms": lattice(4, 5, 5), "1,000 atoms": lattice(10, 10, 10)}
    print_table("Size", HEADER, compared(sizes, True))
    print(f"\nPeak of the whole process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB.")
