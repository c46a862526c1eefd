"""Warm displaced SCFs beside cold ones, and gradients from one SCF beside those from displaced SCFs.

.venv/bin/python benchmarks/fewer_scfs.py [PART ...]      # 10 minutes

The parts are frequencies, pyscf, optimisations and gradients; all by default.
"""

import sys
from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np
import psi4
from _common import THREADS, print_table, timed
from _internals import counted_iterations, exact_steps
from _psi4_tools import prepare, start

PEROXIDE = "O\nO 1 1.43\nH 1 0.97 2 101\nH 2 0.97 1 101 3 115"
ETHANOL = """
C -0.046 -0.551 -0.003
C 1.208 0.301 0.001
O -1.180 0.302 0.004
H -0.047 -1.205 -0.895
H -0.044 -1.215 0.882
H 2.109 -0.330 -0.005
H 1.230 0.950 -0.886
H 1.233 0.938 0.897
H -1.984 -0.231 0.020
"""
IN_WATER = (
    "Units = Angstrom\nMedium {\nSolverType = CPCM\nSolvent = Water\n}\n"
    "Cavity {\nRadiiSet = Bondi\nType = GePol\nArea = 0.3\nMode = Implicit\n}"
)


def frequency_rows() -> Iterator[tuple[str, ...]]:
    jobs = [("`lpbevvv`", "lpbevvv", {}), ("`lpbevvv` from cold starts", "lpbevvv", {"guess": "sad"})]
    first = None
    for label, method, options in [*jobs, ("Psi4's `wb97x`", "wb97x", {})]:
        prepare(ETHANOL, **options)
        with counted_iterations() as counts:
            seconds, (_, wavefunction) = timed(lambda name=method: psi4.frequency(name, dertype=1, return_wfn=True))
        found = np.abs(wavefunction.frequency_analysis["omega"].data)
        first = found if first is None else first
        ours = (f"{np.mean(counts[2:]):.1f}", f"{np.abs(found - first).max():.2g} cm⁻¹") if counts else ("", "")
        yield label, f"{seconds:.3g} s", *ours


def pyscf_rows() -> Iterator[tuple[str, ...]]:
    """On PySCF's default grid, which is pruned."""
    from pyscf import gto, lib

    lib.num_threads(THREADS)
    mf = gto.M(atom=ETHANOL, basis="def2-svp", verbose=0, max_memory=12_000).RKS(xc="wb97x").density_fit()
    yield "`wb97x`", f"{timed(lambda: mf.run().Hessian().kernel())[0]:.3g} s"


def optimisation_rows() -> Iterator[tuple[str, ...]]:
    for name, geometry, method in (("H₂O₂", PEROXIDE, "wb97m-v-fast"), ("ethanol", ETHANOL, "lpbevvv")):
        cells = []
        for steps in (exact_steps, nullcontext):
            prepare(geometry)
            with counted_iterations() as counts, steps():
                seconds = timed(lambda name=method: psi4.optimize(name))[0]
            cells.append(f"{sum(counts)} in {len(counts)} SCFs, {seconds:.3g} s")
        yield f"{name}, `{method}`", *cells


def gradient_rows() -> Iterator[tuple[str, ...]]:
    """Displaced SCFs would be 6N − 11 energies at the thresholds of finite differences, and one of those is timed."""
    for label, options in (("neither", {}), ("X2C", {"relativistic": "x2c"}), ("PCM", {"pcm": True})):
        seconds = []
        for driver, thresholds in ((psi4.gradient, {}), (psi4.energy, {"e_convergence": 1e-8, "d_convergence": 1e-8})):
            prepare(ETHANOL, **options, **thresholds)
            if "pcm" in options:
                psi4.pcm_helper(IN_WATER)
            seconds.append(timed(lambda run=driver: run("lpbevvv"))[0])
        displaced = (6 * 9 - 11) * seconds[1]
        yield label, f"{seconds[0]:.3g} s", f"{displaced:.3g} s", f"{seconds[0] / displaced:.2f}"


PARTS = {
    "frequencies": (
        "Frequencies of ethanol",
        ("job", "time", "iterations of each", "differ by"),
        frequency_rows,
    ),
    "pyscf": ("PySCF's analytic Hessian of ethanol", ("job", "time"), pyscf_rows),
    "optimisations": ("SCF iterations of an optimisation", ("job", "exact builds", "cheap steps"), optimisation_rows),
    "gradients": ("Gradients of ethanol", ("with", "one SCF", "displaced SCFs", "ratio"), gradient_rows),
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"There is no part {', '.join(sorted(unknown))}. Choose among {', '.join(PARTS)}.")
    start()
    for part in sys.argv[1:] or PARTS:
        title, header, rows = PARTS[part]
        print_table(title, header, rows())
