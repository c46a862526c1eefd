"""What the fitted density of the author's program changes in lpbevvv, and what it costs.

Both sides are self-consistent, and interaction energies are counterpoise-corrected.
"""

import time
from functools import partial
from typing import Any

import _common
import numpy as np
import psi4
from _common import Settings
from s22 import EQUIVALENT_MONOMERS, counterpoise_parts

WATER = "O 0 0 0.1173\nH 0 0.7572 -0.4692\nH 0 -0.7572 -0.4692"
ARGON_DIMER = "Ar 0 0 0\n--\nAr 0 0 3.76"
COMPLEXES = {2: "water dimer", 8: "methane dimer", 9: "ethene dimer"}
OPTIONS = {"dft_radial_points": 50, "dft_spherical_points": 194, "e_convergence": 1e-8, "d_convergence": 1e-6}


def systems() -> dict[str, list[tuple[int, Any]]]:
    """Each is a sum of molecules, with their weights."""
    found = {"water, total": [(1, psi4.geometry(WATER))], "Ar₂": counterpoise_parts(ARGON_DIMER, True)}
    for entry, name in COMPLEXES.items():
        found[name] = counterpoise_parts(
            _common.database_molecule("S22", f"{entry}-dimer"), entry in EQUIVALENT_MONOMERS
        )
    return found


def measured(parts: list[tuple[int, Any]], options: Settings) -> list[float]:
    """The energy and E6 in µEh, the seconds, and the SCF iterations."""
    total = np.zeros(4)
    for weight, molecule in parts:
        start = time.perf_counter()
        found = _common.scf("lpbevvv", molecule, options)
        energies = 1e6 * weight * np.array([found.energy(), found.variable("LPBEVVV E6 ENERGY")])
        total += [*energies, time.perf_counter() - start, found.variable("SCF ITERATIONS")]
    return total.tolist()


def main() -> None:
    from tqdm import tqdm

    parser = _common.parser(__doc__)
    parser.add_argument("--basis", default="aug-cc-pvdz", help="(default: %(default)s)")
    arguments, rows = parser.parse_args(), []
    with _common.psi4_session(arguments, "fitted_density") as cache:
        options = {
            density: {**OPTIONS, "basis": arguments.basis, "lpbevvv_density": density}
            for density in ("exact", "fitted")
        }
        _common.scf(
            "lpbevvv", psi4.geometry("H\nH 1 0.74"), options["fitted"]
        )  # The times leave out loading the kernels.
        for name, parts in tqdm(systems().items(), unit="system"):
            exact, fitted = (
                np.array(cache.get({"fitted_density": name, **own}, partial(measured, parts, own)))
                for own in options.values()
            )
            changes = (f"{change:+.1f}" for change in (fitted - exact)[:2])
            rows.append(
                [name, f"{exact[0]:.1f}", *changes, f"{fitted[2] / exact[2]:.2f}", f"{exact[3]:.0f}, {fitted[3]:.0f}"]
            )
    header = [
        "system",
        "energy, exact density",
        "the fit adds",
        "of that in E6",
        "time, fitted over exact",
        "iterations",
    ]
    paragraphs = [f"Psi4 {psi4.__version__}, {arguments.basis}, in µEh.", _common.table(header, rows)]
    _common.publish(arguments.output, "fitted_density", paragraphs)


if __name__ == "__main__":
    main()
