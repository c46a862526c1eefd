"""The nonlocal build beside Psi4's, and the time to start.

    .venv/bin/python benchmarks/headline.py [S22 NUMBER ...]

By default on the benzene dimer (11).
"""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import psi4
from _common import print_table, timed
from _internals import Stopwatch, forget_kernels, stopwatch_of
from _psi4_tools import our_build, prepare, psi4_vv10_build, s22, start

HEADER = ("quantity", "ours", "Psi4", "ratio")
COARSE = {"dft_radial_points": 35, "dft_spherical_points": 110}
SMALL_JOB = (
    "import psi4; {plugin}psi4.core.be_quiet(); psi4.geometry('He'); "
    "psi4.set_options(dict(dft_radial_points=20, dft_spherical_points=50)); psi4.energy('{method}/sto-3g')"
)


def real_scf(method: str, geometry: str, **options: object) -> tuple[float, Any, Stopwatch, int]:
    """The job's seconds, its wavefunction, the term's own times, and the number of Fock matrices."""
    prepare(geometry, **options)
    seconds, (_, wavefunction) = timed(lambda: psi4.energy(method, return_wfn=True))
    builds = int(wavefunction.variable("SCF ITERATIONS")) + 1
    return seconds, wavefunction, stopwatch_of(wavefunction), builds


def builds_beside_psi4(number: int) -> None:
    """Ours are averaged over an SCF, set-up included. Its semilocal grid is coarse, which the term never sees."""
    rows = []
    for name, method, options in (
        ("`lpbevvv`", "lpbevvv", {}),
        ("`lpbevvv` with fmm", "lpbevvv", {"lpbevvv_algorithm": "fmm"}),
        ("exact VV10, `lc-vv10-fast`", "lc-vv10-fast", {}),
    ):
        forget_kernels()
        _, wavefunction, stopwatch, builds = real_scf(method, s22(number), **COARSE, **options)
        ours = sum(time for stage, time in stopwatch.items() if not stage.startswith(("semilocal", "Coulomb")))
        rows.append((name, ours / builds))
    energy, (theirs, their_energy) = our_build(method, wavefunction, 1)[1], psi4_vv10_build(wavefunction)
    cells = [(name, f"{seconds:.3g} s", f"{theirs / seconds:.0f}") for name, seconds in rows]
    header = ("method", "for each SCF iteration", "times faster")
    print_table(f"S22 no. {number}: Psi4's build takes {theirs:.3g} s", header, cells)
    print(f"\nFock matrices: {builds}. Exact VV10 minus Psi4's: {energy - their_energy:.1e} Eh.")


def start_up() -> Iterator[tuple[str, ...]]:
    def process(script: str) -> float:
        return timed(lambda: subprocess.run([sys.executable, "-c", script], check=True), 3)[0]

    jobs = (
        SMALL_JOB.format(plugin="import psi4_lpbevvv; ", method="lpbevvv"),
        SMALL_JOB.format(plugin="", method="lrc-wpbe"),
    )
    for name, scripts in (("import", ("import psi4, psi4_lpbevvv", "import psi4")), ("import and a helium job", jobs)):
        ours, theirs = map(process, scripts)
        yield name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours - theirs:+.2f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int)
    arguments = parser.parse_args()
    start()
    print_table("A second process, with and without the plugin", HEADER, start_up())
    for number in arguments.numbers or (11,):
        builds_beside_psi4(number)
