"""Warm displaced SCFs beside cold ones, and gradients from one SCF beside those from displaced SCFs.

.venv/bin/python benchmarks/fewer_scfs.py [--ethanol]      # 5 minutes, or 30 with the frequencies of ethanol
"""

import sys
from collections.abc import Iterator

import numpy as np
import psi4
from _common import print_table, timed
from _internals import counted_iterations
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


def frequency_rows(geometry: str, with_peer: bool) -> Iterator[tuple[str, ...]]:
    jobs = [("`lpbevvv`", "lpbevvv", {}), ("`lpbevvv` from cold starts", "lpbevvv", {"guess": "sad"})]
    first = None
    for label, method, options in jobs + [("Psi4's `wb97x`", "wb97x", {})] * with_peer:
        prepare(geometry, **options)
        with counted_iterations() as counts:
            seconds, (_, wavefunction) = timed(lambda name=method: psi4.frequency(name, return_wfn=True))
        found = np.abs(wavefunction.frequency_analysis["omega"].data)
        first = found if first is None else first
        ours = (f"{np.mean(counts[2:]):.1f}", f"{np.abs(found - first).max():.2g} cm⁻¹") if counts else ("", "")
        yield label, f"{seconds:.3g} s", *ours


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


if __name__ == "__main__":
    start()
    is_ethanol = "--ethanol" in sys.argv
    header = ("job", "time", "iterations of a displaced SCF", "frequencies differ by")
    print_table("Frequencies", header, frequency_rows(ETHANOL if is_ethanol else PEROXIDE, is_ethanol))
    print_table("Gradients of ethanol", ("with", "one SCF", "displaced SCFs", "ratio"), gradient_rows())
