"""ωB97M-V in PySCF: fast(mf) beside PySCF's own term, and beside the same job with no nonlocal term.

    .venv/bin/python benchmarks/pyscf_host.py [--parts PART ...] [--complex 2] [--ours-only]      # 15 minutes

The build is on the benzene dimer, and the jobs are on the water dimer unless another of S22 is named. On a larger one,
PySCF's own term takes hours, and --ours-only leaves it out. All use def2-SVP, density fitting and the default grids.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from _common import THREADS, print_table, timed
from _psi4_tools import psi4, s22
from pyscf import dft, gto, lib

from psi4_lpbevvv.pyscf import fast

AFTER_THE_SCF: dict[str, Callable[[Any], object]] = {
    "energy": lambda _: None,
    "gradient": lambda mf: mf.Gradients().kernel(),
    "tda": lambda mf: mf.TDA().set(exclude_nlc=False, nstates=3).kernel(),
    "hessian": lambda mf: mf.Hessian().kernel(),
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


def jobs(names: list[str], number: int, ours_only: bool) -> Iterator[list[str]]:
    kinds = [stock(number).set(nlc=False), fast(stock(number)), stock(number)][: 3 - ours_only]
    converged = [timed(mf.run) for mf in kinds]
    for name in names:
        plain, *others = (scf + timed(partial(AFTER_THE_SCF[name], mf))[0] for scf, mf in converged)
        yield [name, f"{plain:.3g} s", *(f"{seconds:.3g} s, {seconds / plain:.2f}" for seconds in others)]


if __name__ == "__main__":
    parts = ["build", *AFTER_THE_SCF]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--complex", type=int, default=2, help="the number in S22")
    parser.add_argument("--ours-only", action="store_true")
    arguments = parser.parse_args()
    lib.num_threads(THREADS)
    warm = fast(dft.RKS(gto.M(atom="Ne 0 0 0", basis="6-31g", verbose=0), xc="wb97m-v"), algorithm="fmm").run()
    warm.Gradients().kernel()
    warm.gen_response()(warm.make_rdm1())
    if "build" in arguments.parts:
        build()
    if names := [part for part in arguments.parts if part != "build"]:
        header = ("job", "no nonlocal term", "ours, and its ratio", "PySCF's")[: 4 - arguments.ours_only]
        print_table(
            f"Whole jobs, S22 no. {arguments.complex}", header, jobs(names, arguments.complex, arguments.ours_only)
        )
