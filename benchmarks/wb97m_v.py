"""wb97m-v-fast beside Psi4's wb97m-v: the gradient of water, and the energy of the ethene dimer.

.venv/bin/python benchmarks/wb97m_v.py
"""

from collections.abc import Iterator

import numpy as np
import psi4
from _common import print_table, timed
from _psi4_tools import prepare, s22, start

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"


def rows() -> Iterator[tuple[str, ...]]:
    for name, geometry, driver in (
        ("water gradient; Psi4's by finite differences", WATER, psi4.gradient),
        ("ethene dimer energy", s22(9), psi4.energy),
    ):
        results = []
        for method in ("wb97m-v-fast", "wb97m-v"):
            prepare(geometry)
            results.append(timed(lambda driver=driver, method=method: np.array(driver(method))))
        (ours, found), (theirs, expected) = results
        difference = np.abs(found - expected).max()
        yield name, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.1f}", f"{difference:.1e}"


if __name__ == "__main__":
    start()
    print_table("ωB97M-V", ("job", "ours", "Psi4", "times faster", "largest difference, a.u."), list(rows()))
