"""The memory of the process over 30 optimisation steps on the water dimer.

.venv/bin/python benchmarks/optimisation_memory.py
"""

import contextlib
from collections.abc import Iterator

import psi4
import psutil
from _common import print_table
from _psi4_tools import prepare, s22, start
from psi4.driver.procrouting import procedures

STEPS = 30


def rows() -> Iterator[tuple[str, ...]]:
    for method in ("lpbevvv", "lrc-wpbe"):
        sizes, original = [], procedures["gradient"][method]

        def recorded(name: str, sizes: list[float] = sizes, original=original, **kwargs: object) -> object:
            wavefunction = original(name, **kwargs)
            sizes.append(psutil.Process().memory_info().rss / 2**20)
            return wavefunction

        procedures["gradient"][method] = recorded
        # Short steps and a threshold out of reach keep it going.
        slow = {"geom_maxiter": STEPS, "max_force_g_convergence": 1e-12, "intrafrag_step_limit_max": 0.005}
        prepare(
            s22(2), basis="6-31g", dft_radial_points=40, dft_spherical_points=110, intrafrag_step_limit=0.005, **slow
        )
        with contextlib.suppress(psi4.ConvergenceError):
            psi4.optimize(method)
        yield f"`{method}`", *(f"{sizes[step]:.0f} MiB" for step in (2, 9, 19, STEPS - 1))


if __name__ == "__main__":
    start(threads=1)
    print_table("Resident memory", ("method", "step 3", "10", "20", "30"), list(rows()))
