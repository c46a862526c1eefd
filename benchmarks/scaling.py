"""The multilevel summation through nonlocal_correlation(): size, shape, threads, and against direct.

.venv/bin/python benchmarks/scaling.py [--huge]

With --huge it runs 10,000 atoms once, and nothing else.
"""

import resource
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
from _common import THREADS, print_table, timed
from _promolecules import Arrays, benzene_dimer, lattice, promolecule

from psi4_lpbevvv import nonlocal_correlation

KERNELS = ("vvv", "rvv10", "vv10")
HEADER = ("system", "points", "time", "memory", "time ratio", "memory ratio")


def seconds(arrays: Arrays, algorithm: str = "fmm", threads: int = THREADS, repeats: int = 5) -> tuple[float, float]:
    return timed(lambda: nonlocal_correlation(*arrays, algorithm=algorithm, threads=threads).e6, repeats)


def compared(systems: dict[str, np.ndarray]) -> Iterator[tuple[object, ...]]:
    """Ratios are to the first row."""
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
        base = cost if base is None else base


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


def growth() -> None:
    """Ten times the points, by more atoms and by a finer grid. The cores of these grids are not thinned."""

    def rows() -> Iterator[tuple[object, ...]]:
        for name, atoms, radial in (
            ("10 atoms", (1, 2, 5), 38),
            ("100 atoms", (4, 5, 5), 38),
            ("1,000 atoms", (10, 10, 10), 38),
            ("10 atoms, ten times the spheres", (1, 2, 5), 380),
        ):
            arrays = promolecule(lattice(*atoms), radial)
            calls = [partial(nonlocal_correlation, *arrays, kernel, b=5.9, threads=THREADS) for kernel in KERNELS]
            times = np.array([timed(call, 3 if len(arrays[1]) < 10**5 else 1)[0] for call in calls])
            base = bases.get(round(len(arrays[1]) / 10), np.nan)
            bases[len(arrays[1])] = times
            cells = (f"{t:.3g} s" + (f", ×{r:.1f}" if r > 0 else "") for t, r in zip(times, times / base, strict=True))
            yield name, f"{len(arrays[1]):,}", *cells

    bases: dict[int, np.ndarray] = {}
    for kernel in KERNELS:
        nonlocal_correlation(*promolecule(lattice(1, 1, 2)), kernel, "fmm", b=5.9)
    print_table("Size, and the ratio to a tenth of the points", ("system", "points", *KERNELS), rows())


def huge() -> None:
    arrays = promolecule(lattice(20, 20, 25))
    time = seconds(arrays, repeats=1)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"10,000 atoms, {len(arrays[1]):,} points: {time:.0f} s. The process, with its input, peaks at {peak:.1f} GB."
    )


def threads_and_shapes() -> None:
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
    print_table("Shapes of 100 atoms", HEADER, compared(shapes))


if __name__ == "__main__":
    for warm_up in ("fmm", "direct"):
        seconds(promolecule(lattice(1, 1, 2)), warm_up, repeats=1)
    for part in (huge,) if "--huge" in sys.argv else (threads_and_shapes, growth):
        part()
