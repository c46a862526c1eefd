"""The choice of algorithm, and the memory that a plan reserves."""

import tracemalloc

import numpy as np
import pytest

from models import POOL, molecular_grid
from psi4_lpbevvv._gaussians.shells import Basis, Shell
from psi4_lpbevvv._nonlocal.model.parameters import Parameters
from psi4_lpbevvv._nonlocal.plan import LARGEST_FIT, Plan, Request, ShortOfMemoryError
from psi4_lpbevvv._nonlocal.term import Quadrature
from psi4_lpbevvv._support.stopwatch import Stopwatch
from psi4_lpbevvv._support.threads import ThreadPool

SHELLS = [Shell(0, (9.0, 1.5), (1.0, 0.6)), Shell.primitive(0, 0.2), Shell.primitive(1, 0.5)]
FITTING = [Shell.primitive(l, 3.0 / 2.2**k) for l, count in enumerate((8, 6, 4)) for k in range(l, count)]


class Host:
    def __init__(self, atoms, stretch=1.0, has_basis=True, radial=20):
        turns = np.arange(atoms)
        self.centres = stretch * np.stack([2.5 * np.cos(turns), 2.2 * np.sin(turns), 0.8 * turns], axis=1)
        self.basis, self.has_basis, self.radial = Basis(self.centres, [SHELLS] * atoms), has_basis, radial
        self.atomic_numbers = [3] * atoms

    names_fitting_basis = False

    def quadrature(self, fitted, thin, tails):
        grid = molecular_grid(self.centres, radial=self.radial, degree=17)
        return Quadrature(grid.grid, grid.nuclear_forces, False, "", grid.nominal_size)

    def fitting_basis(self, tails):
        if not self.has_basis:
            raise ValueError("lacks an element")
        return Basis(self.centres, [FITTING] * len(self.centres))


def plan(host, kernel="vvv", algorithm="", memory=2**32, pool=POOL, **constants):
    return Plan(Request(Parameters(kernel, **constants), algorithm, 1e-7), host.basis, host, memory, pool)


def least_memory(host, *request):
    with pytest.raises(ShortOfMemoryError) as caught:
        plan(host, *request, memory=0)
    return caught.value.bytes_needed


def test_small_molecule_gets_df_without_a_word():
    found = plan(Host(LARGEST_FIT, radial=4))
    assert (found.algorithm, found.notes) == ("df", [])


def test_df_gives_way_to_fmm_and_says_why_but_a_users_choice_stands():
    large, lacking, tight = Host(LARGEST_FIT + 1, radial=4), Host(3, has_basis=False), Host(25)
    short = least_memory(tight, "vvv", "df") - 1
    for found, reason in ((plan(large), "faster"), (plan(lacking), "lacks"), (plan(tight, memory=short), "memory")):
        assert found.algorithm == "fmm"
        assert reason in found.notes[0]
    assert plan(large, algorithm="df").algorithm == "df"
    assert plan(large, algorithm="direct").algorithm == "direct"
    with pytest.raises(ValueError, match="lacks"):
        plan(lacking, algorithm="df")


@pytest.mark.parametrize("stretch", [0.7, 1.5])
def test_choice_does_not_depend_on_the_geometry(stretch):
    edge = least_memory(Host(25), "vvv", "df")
    assert [plan(Host(25, stretch), memory=memory).algorithm for memory in (edge, edge - 1)] == ["df", "fmm"]


def test_short_memory_keeps_exact_vv10_on_fmm():
    host = Host(20)
    least = least_memory(host, "vv10")
    found = plan(host, "vv10", memory=least)
    assert found.algorithm == "fmm"
    assert "batches" in found.notes[0]
    assert least < plan(host, "vv10").bytes_needed / 3


@pytest.mark.parametrize("algorithm", ["", "fmm"])
def test_narrow_kernel_goes_without_the_mesh_and_says_so(algorithm):
    found = plan(Host(20), "vv10", algorithm, b=0.5)
    assert found.algorithm == "direct"
    assert "b from 3" in found.notes[0]


@pytest.mark.parametrize("threads", [1, 4])
@pytest.mark.parametrize(
    ("kernel", "algorithm", "short"),
    [
        ("vvv", "df", False),
        ("vvv", "fmm", False),
        ("vv10", "fmm", False),
        ("vv10", "fmm", True),
        ("vv10", "direct", False),
    ],
)
@pytest.mark.long
def test_reserved_memory_covers_the_peak_without_waste(kernel, algorithm, short, threads):
    host = Host(3 if algorithm == "direct" else 8)
    matrix = np.eye(host.basis.size) * 0.8

    def run():
        memory = 2.5 * least_memory(host, kernel, algorithm) if short else 2**32
        found = plan(host, kernel, algorithm, memory, ThreadPool(threads))
        term = found.term(ThreadPool(threads), Stopwatch())
        term.build(matrix)
        if not short:
            term.response(matrix, np.array([matrix] * 8))
        term.gradient(matrix)
        return found.bytes_needed

    warm = plan(Host(2, radial=4), kernel, algorithm).term(POOL, Stopwatch())
    warm.gradient(np.eye(10))
    warm.response(np.eye(10), np.eye(10)[None])
    tracemalloc.start()
    reserved = run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < reserved
    assert reserved < 3 * threads * peak  # Several threads need not peak together.
