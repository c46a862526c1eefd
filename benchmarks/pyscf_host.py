"""ωB97M-V in PySCF: fast(mf) beside PySCF's own term, and beside the same job with no nonlocal term.

    .venv/bin/python benchmarks/pyscf_host.py [build] [JOB ...]      # 20 minutes

The build is on the benzene dimer. The jobs are energy, gradient, tda and hessian, each on the largest of our dimers
on which PySCF's own finishes in a few minutes; JOB=S22 NUMBER picks another. All use def2-SVP, density fitting and
PySCF's default grids.
"""

import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from _common import THREADS, print_table, timed
from _psi4_tools import psi4, s22
from pyscf import dft, gto, lib

from psi4_lpbevvv.pyscf import fast

JOBS: dict[str, tuple[int, Callable[[Any], object]]] = {
    "energy": (9, lambda _: None),
    "gradient": (9, lambda mf: mf.Gradients().kernel()),
    "tda": (2, lambda mf: mf.TDA().set(exclude_nlc=False, nstates=3).kernel()),
    "hessian": (2, lambda mf: mf.Hessian().kernel()),
}


def stock(number: int) -> Any:
    molecule = psi4.geometry(s22(number))
    atoms = [(molecule.symbol(atom), xyz) for atom, xyz in enumerate(molecule.geometry().np)]
    return dft.RKS(
        gto.M(atom=atoms, unit="bohr", basis="def2-svp", verbose=0, max_memory=12000), xc="wb97m-v"
    ).density_fit()


def build() -> None:
    theirs, ours = stock(11), fast(stock(11))
    matrix = theirs.get_init_guess()

    def one(mf: Any, scale: float = 1.0) -> float:
        return mf._numint.nr_nlc_vxc(mf.mol, mf.nlcgrids, mf.xc, scale * matrix)[1]

    first = timed(lambda: one(ours, 0.999))[0]
    our_time, found = timed(lambda: one(ours))
    theirs.initialize_grids(theirs.mol, matrix)
    their_time, expected = timed(lambda: one(theirs))
    row = (
        f"{our_time:.3g} s",
        f"{first:.3g} s",
        f"{their_time:.3g} s",
        f"{their_time / our_time:.0f}",
        f"{found - expected:.0e}",
    )
    print_table(
        "The nonlocal build", ("ours", "the first, with the set-up", "PySCF", "times faster", "difference, Eh"), [row]
    )


@cache
def converged(number: int) -> list[tuple[float, Any]]:
    """The seconds and the result of the SCF: with our term, with none, and with PySCF's."""
    return [timed(mf.run) for mf in (fast(stock(number)), stock(number).set(nlc=False), stock(number))]


def jobs(wanted: list[str]) -> Iterator[tuple[object, ...]]:
    for word in wanted:
        name, _, chosen = word.partition("=")
        number, job = int(chosen or JOBS[name][0]), JOBS[name][1]
        ours, plain, theirs = (scf + timed(partial(job, mf))[0] for scf, mf in converged(number))
        yield (
            name,
            number,
            f"{plain:.3g} s",
            f"{ours:.3g} s",
            f"{ours / plain:.2f}",
            f"{theirs:.3g} s",
            f"{theirs / plain:.1f}",
        )


if __name__ == "__main__":
    lib.num_threads(THREADS)
    warm = fast(dft.RKS(gto.M(atom="Ne 0 0 0", basis="6-31g", verbose=0), xc="wb97m-v"), algorithm="fmm").run()
    warm.Gradients().kernel()
    warm.gen_response()(warm.make_rdm1())
    words = sys.argv[1:] or ["build", *JOBS]
    if "build" in words:
        build()
    header = ("job", "S22 no.", "no nonlocal term", "ours", "ratio", "PySCF's", "ratio")
    print_table("Whole jobs", header, jobs([word for word in words if word != "build"]))
