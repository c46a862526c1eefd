"""Whole jobs beside Psi4's same job with no nonlocal term.

    .venv/bin/python benchmarks/whole_jobs.py [JOB ...]      # 25 minutes for all

The job `energy` also runs Psi4 with its own VV10, and redraws docs/images/whole_job.png. The job `small` sets our
quadrature and integrals beside Psi4's on a molecule of five atoms, with our nonlocal term on both sides. The job `hole`
sets lpbevvv beside lpbevvv-hjs, and `memory` sets our integrals beside Psi4's where those go to disk.
"""

import re
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import psi4
from _common import print_table, timed
from _internals import integrals_of, stopwatch_of
from _large_molecules import water_drop
from _psi4_tools import prepare, s22, start
from psi4.driver.procrouting import dft

PLOT = Path(__file__).resolve().parent.parent / "docs" / "images" / "whole_job.png"
TRIPLE_ZETA = {"basis": "def2-tzvppd"}
BEST_SETTINGS = {"dft_pruning_scheme": "robust", "dft_basis_tolerance": 1e-8}
PSI4_SEMILOCAL_TIMERS = ("RV: Form V", "UV: Form V", "V: Grid", "Grad: XC")
PSI4_JK_TIMERS = ("DFH: initialize()", "JK: JK", "Grad: JK")
ANION = "-1 1\nC 0 0 0\nF 0 0 1.83\nF 0 0 -1.83\nH 1.07 0 0\nH -0.535 0.92665 0\nH -0.535 -0.92665 0"
METHANE = "C 0 0 0\nH 0.63 0.63 0.62\nH -0.63 -0.63 0.63\nH -0.63 0.64 -0.63\nH 0.63 -0.63 -0.63"


class Job(NamedTuple):
    description: str
    geometry: str
    options: dict[str, object]
    driver: str = "energy"
    method: str = "wb97m-v-fast"
    turns: int = 1  # The noise is large in a short job, so the two sides take turns and the median runs count.


class Times(NamedTuple):
    """Seconds for a whole job and for three of its parts."""

    whole: float
    coulomb_and_exchange: float
    semilocal: float
    term: float
    iterations: int
    energy: float


def jobs() -> dict[str, Job]:
    radical = "0 2\n" + "\n".join(line for line in s22(2).splitlines() if len(line.split()) == 4).rsplit("\n", 1)[0]
    return {
        "energy": Job("benzene–methane, def2-TZVPPD, energy", s22(10), TRIPLE_ZETA),
        "gradient": Job("the same, gradient", s22(10), TRIPLE_ZETA, "gradient"),
        "best": Job("the same, energy, with Psi4's best settings", s22(10), TRIPLE_ZETA | BEST_SETTINGS),
        "lpbevvv": Job("benzene dimer, def2-SVP, `lpbevvv` beside `lrc-wpbe`", s22(11), {}, method="lpbevvv", turns=3),
        "uks": Job(
            "water–hydroxyl, UKS, def2-TZVPPD, gradient",
            radical,
            TRIPLE_ZETA | {"reference": "uks"},
            "gradient",
            turns=3,
        ),
        "anion": Job("[F–CH₃–F]⁻, 6-31+G*, gradient", ANION, {"basis": "6-31+g*"}, "gradient", turns=9),
        "large": Job("20 waters, def2-SVP, energy", water_drop(20)[0], {}),
    }


def without_vv10(_name: str, points: int, order: int, restricted: bool) -> Any:
    functional = dft.build_superfunctional("wb97m-v", restricted, points, order)[0]
    functional.set_lock(False)
    functional.set_vv10_b(0.0)
    functional.set_do_vv10(False)
    return functional


def psi4_timers() -> dict[str, float]:
    """The wall time of each since the last call."""
    Path("timer.dat").unlink(missing_ok=True)
    psi4.core.clean_timers()
    flat_list = Path("timer.dat").read_text().split("-" * 40)[0]
    return {
        name.strip(): float(wall) for name, wall in re.findall(r"^(.+): +\S+u +\S+s +(\S+)w", flat_list, re.MULTILINE)
    }


def run(job: Job, name: str, **arguments: object) -> Times:
    prepare(job.geometry, **job.options)
    psi4_timers()
    seconds, (_, wavefunction) = timed(lambda: getattr(psi4, job.driver)(name, return_wfn=True, **arguments))
    timers = psi4_timers()
    if name == job.method:
        stages = stopwatch_of(wavefunction)
        semilocal = sum(time for stage, time in stages.items() if stage.startswith("semilocal"))
        jk = sum(time for stage, time in stages.items() if stage.startswith(("Coulomb", "exchange,")))
        term = sum(stages.values()) - semilocal - jk
    else:
        term = timers.get("V: VV10", 0.0)
        semilocal = sum(timers.get(timer, 0.0) for timer in PSI4_SEMILOCAL_TIMERS) - term
        jk = sum(timers.get(timer, 0.0) for timer in PSI4_JK_TIMERS)
    return Times(seconds, jk, semilocal, term, wavefunction.iteration_, wavefunction.energy())


def rows(names: list[str]) -> Iterator[tuple[str, ...]]:
    for name in names:
        job = jobs()[name]
        peer, arguments = ("lrc-wpbe", {}) if job.method == "lpbevvv" else ("scf", {"dft_functional": without_vv10})
        turns = [(run(job, job.method), run(job, peer, **arguments)) for _ in range(job.turns)]
        ours, theirs = (sorted(side)[job.turns // 2] for side in zip(*turns, strict=True))
        yield (
            job.description,
            *(f"{times.whole:.3g} s" for times in (theirs, ours)),
            f"{ours.whole / theirs.whole:.2f}",
            f"{theirs.coulomb_and_exchange:.3g} s, {ours.coulomb_and_exchange:.3g} s",
            f"{theirs.semilocal:.3g} s, {ours.semilocal:.3g} s",
            f"{ours.term:.2g} s",
            f"{theirs.iterations}, {ours.iterations}",
        )
        if name == "energy":
            stock = run(job, "wb97m-v")
            plot({"Psi4": stock, "Psi4 without VV10": theirs, "with the plugin": ours})
            print(f"With its VV10, Psi4 takes {stock}. Our energy is {ours.energy - stock.energy:.1e} Eh from it.")


def small_rows() -> Iterator[tuple[str, ...]]:
    """The quadratures take turns, so that both see the same machine."""
    for method, basis in product(("lpbevvv", "wb97m-v-fast"), ("sto-3g", "def2-svp")):
        pair = [
            Job("", METHANE, {"basis": basis, "lpbevvv_semilocal": who, "lpbevvv_jk": who}, method=method)
            for who in ("psi4", "plugin")
        ]
        theirs, ours = np.median([[run(job, method).whole for job in pair] for _ in range(3)], axis=0)
        yield f"`{method}`", basis, f"{theirs:.2f} s", f"{ours:.2f} s", f"{ours / theirs:.2f}"


def memory_rows() -> Iterator[tuple[str, ...]]:
    for mebibytes in (1500, 500):
        psi4.core.set_memory_bytes(mebibytes * 2**20, True)
        cells, energies = [], []
        for who in ("psi4", "plugin"):
            psi4.core.set_output_file("memory.dat", False)
            prepare(s22(11), lpbevvv_jk=who)
            seconds, (energy, wavefunction) = timed(lambda: psi4.energy("lpbevvv", return_wfn=True))
            psi4.core.flush_outfile()
            wanted = re.search(r"\w+DFJK(?=:)", Path("memory.dat").read_text())
            cells += [
                f"{seconds:.3g} s",
                wanted[0] if wanted else integrals_of(wavefunction),
            ]
            energies.append(energy)
        yield f"{mebibytes} MiB", *cells, f"{energies[1] - energies[0]:.0e} Eh"
    psi4.core.set_memory_bytes(12 * 2**30, True)


def hole_rows() -> Iterator[tuple[str, ...]]:
    """The two take turns, and the fastest run of each counts, since the difference is less than the noise."""
    for who in ("plugin", "psi4"):
        pair = [Job("", s22(2), {"lpbevvv_semilocal": who}, "gradient", name) for name in ("lpbevvv-hjs", "lpbevvv")]
        hjs, laikov = np.min([[run(job, job.method).whole for job in pair] for _ in range(9)], axis=0)
        yield "water dimer, gradient", who, f"{hjs:.2f} s", f"{laikov:.2f} s", f"{laikov / hjs:.2f}"


def plot(bars: dict[str, Times]) -> None:
    figure, axes = plt.subplots(figsize=(7.5, 2.4), layout="constrained")
    parts = {
        "Coulomb, exchange and the rest": [t.whole - t.semilocal - t.term for t in bars.values()],
        "semilocal part": [t.semilocal for t in bars.values()],
        "VV10": [t.term for t in bars.values()],
    }
    left = [0.0] * len(bars)
    for (label, widths), colour in zip(parts.items(), ("0.65", "C0", "C1"), strict=True):
        drawn = axes.barh(list(bars), widths, left=left, label=label, color=colour)
        left = [start + width for start, width in zip(left, widths, strict=True)]
    axes.bar_label(drawn, [f"{t.whole:.0f} s" for t in bars.values()], padding=4)
    axes.invert_yaxis()
    axes.set(xlabel="seconds on two threads", xlim=(0, 1.1 * max(left)))
    axes.set_title("ωB97M-V energy of benzene–methane in def2-TZVPPD", fontsize=10)
    axes.legend(loc="lower right", fontsize=9)
    figure.savefig(PLOT, dpi=110)


if __name__ == "__main__":
    known = [*jobs(), "small", "hole", "memory"]
    chosen = sys.argv[1:] or known
    if unknown := set(chosen) - set(known):
        sys.exit(f"There is no job {', '.join(sorted(unknown))}. Choose among {', '.join(known)}.")
    start()
    header = ("job", "Psi4, no term", "ours", "ratio", "J and K: Psi4, ours", "semilocal: Psi4, ours", "our term")
    if names := [name for name in chosen if name in jobs()]:
        print_table("Whole jobs", (*header, "iterations: Psi4, ours"), rows(names))
    if "small" in chosen:
        print_table("Methane without symmetry", ("method", "basis", "Psi4's parts", "ours", "ratio"), small_rows())
    if "memory" in chosen:
        header = ("memory", "Psi4's JK", "its integrals", "ours", "our integrals", "difference")
        print_table("The benzene dimer in little memory", header, memory_rows())
    if "hole" in chosen:
        print_table("The exchange hole", ("job", "quadrature", "`lpbevvv-hjs`", "`lpbevvv`", "ratio"), hole_rows())
