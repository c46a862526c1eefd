"""The nonlocal build, the whole job and the gradient, beside Psi4's.

    .venv/bin/python benchmarks/headline.py [--brief] [S22 NUMBER ...]

By default on the benzene dimer (11), and briefly on the stacked adenine-thymine pair (15). A brief run has only the
builds and the breakdown.
"""

import argparse
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from typing import Any

import psi4
from _common import print_table, timed
from _psi4_tools import compile_kernels, density_matrix, our_build, our_term, prepare, psi4_vv10_build, s22, start

from psi4_lpbevvv._psi4.hook import hook_of

HEADER = ("quantity", "ours", "Psi4", "ratio", "target")
GRADIENT_THRESHOLDS = {"e_convergence": 1e-8, "d_convergence": 1e-8}
SMALL_JOB = (
    "import psi4; {plugin}psi4.core.be_quiet(); psi4.geometry('He'); "
    "psi4.set_options(dict(dft_radial_points=20, dft_spherical_points=50)); psi4.energy('{method}/sto-3g')"
)


def plain_job(geometry: str) -> tuple[float, float]:
    """Seconds for the SCF of lrc-wpbe, and for the gradient step after it."""
    prepare(geometry, **GRADIENT_THRESHOLDS)
    scf, (_, wavefunction) = timed(lambda: psi4.energy("lrc-wpbe", return_wfn=True))
    return scf, timed(lambda: psi4.gradient("lrc-wpbe", ref_wfn=wavefunction))[0]


def faster(name: str, ours: float, theirs: float, target: str) -> tuple[str, ...]:
    return name, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.0f} times faster", target


def costs(name: str, ours: float, theirs: float, target: str) -> tuple[str, ...]:
    return name, f"{ours:.3g} s", f"{theirs:.3g} s", f"{ours / theirs:.2f}", target


def report(number: int, brief: bool) -> None:
    prepare(s22(number), **({} if brief else GRADIENT_THRESHOLDS))
    scf, (_, wavefunction) = timed(lambda: psi4.energy("lpbevvv", return_wfn=True))
    stopwatch = hook_of(wavefunction)._assembly.stopwatch
    stages, builds = dict(stopwatch), int(wavefunction.variable("SCF ITERATIONS")) + 1
    step = 0.0 if brief else timed(lambda: psi4.gradient("lpbevvv", ref_wfn=wavefunction))[0]
    theirs, their_energy = psi4_vv10_build(wavefunction)
    exact, our_energy = our_build("lc-vv10-fast", wavefunction, builds, 3)
    multilevel = our_build("lpbevvv", wavefunction, builds, 5, lpbevvv_algorithm="fmm")[0]
    rows = [
        faster("nonlocal build, `lpbevvv` (df)", sum(stages.values()) / builds, theirs, "50, goal 300"),
        faster("the same with fmm", multilevel, theirs, ""),
        faster("exact VV10 build, `lc-vv10-fast`", exact, theirs, "10, goal 30"),
    ]
    if not brief:
        plain_scf, plain_step = plain_job(s22(number))
        rows += [
            costs("energy job, against `lrc-wpbe`", scf, plain_scf, "1.3"),
            costs("nonlocal gradient, against the `lrc-wpbe` gradient step", stopwatch["gradient"], plain_step, "0.25"),
            costs("gradient job, against `lrc-wpbe`", scf + step, plain_scf + plain_step, "1.3"),
        ]
    print_table(f"S22 no. {number}", HEADER, rows)
    print(f"\nFock builds: {builds}. Exact VV10 minus Psi4's: {our_energy - their_energy:.1e} Eh.")
    stages["Psi4's own work"] = scf - sum(stages.values())
    print_table("Where the energy job's time goes", list(stages), [[f"{s:.2f} s" for s in stages.values()]])
    if not brief:
        print_table("Memory of a build and a gradient", ("algorithm", "peak", "reserved"), memory(wavefunction))


def memory(wavefunction: Any) -> Iterator[tuple[str, ...]]:
    for method, algorithm in (("lpbevvv", "df"), ("lpbevvv", "fmm"), ("lc-vv10-fast", "fmm")):
        tracemalloc.start()
        assembly, term = our_term(method, wavefunction, lpbevvv_algorithm=algorithm)
        term.build(density_matrix(wavefunction))
        term.gradient(density_matrix(wavefunction))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield f"`{method}`, {algorithm}", f"{peak / 2**20:.0f} MiB", f"{assembly.bytes_needed / 2**20:.0f} MiB"


def start_up() -> Iterator[tuple[str, ...]]:
    def process(script: str) -> float:
        return timed(lambda: subprocess.run([sys.executable, "-c", script], check=True), 3)[0]

    jobs = (
        SMALL_JOB.format(plugin="import psi4_lpbevvv; ", method="lpbevvv"),
        SMALL_JOB.format(plugin="", method="lrc-wpbe"),
    )
    for name, scripts in (("import", ("import psi4_lpbevvv", "import psi4")), ("import and a helium job", jobs)):
        ours, theirs = map(process, scripts)
        yield name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours - theirs:+.2f} s", "+2 s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brief", action="store_true")
    parser.add_argument("numbers", nargs="*", type=int)
    arguments = parser.parse_args()
    start()
    compile_kernels()
    print_table("A second process, with and without the plugin", HEADER, start_up())
    for number in arguments.numbers or (11, 15):
        report(number, arguments.brief or (number == 15 and not arguments.numbers))
