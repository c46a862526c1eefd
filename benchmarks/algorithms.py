"""df, fmm and direct beside Psi4's VV10 and PySCF's, on growing systems. Redraws docs/images/algorithms.png.

    .venv/bin/python benchmarks/algorithms.py

Each cell is the time of one build and its error, in µEh, against the same kernel on a 75×302 grid. PySCF is
timed on its double sum alone, with the density handed to it on Psi4's VV10 grid.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import psi4
from _common import THREADS, print_table, timed
from _internals import density_on_grid
from _psi4_tools import density_matrix, our_build, our_term, prepare, psi4_vv10_build, s22, start
from pyscf import lib
from pyscf.dft import numint

PLOT = Path(__file__).resolve().parent.parent / "docs" / "images" / "algorithms.png"
FINE = {"dft_vv10_radial_points": 75, "dft_vv10_spherical_points": 302, "lpbevvv_algorithm": "fmm"}
LARGEST_QUADRATIC = 12  # Atoms. Beyond it the O(N²) sums take minutes.
COLUMNS = ("df", "fmm", "direct", "exact VV10", "Psi4 VV10", "PySCF VV10")
Cell = tuple[float, float]


def alkane(carbons: int) -> str:
    lines = ["H -0.9 0.2 0", f"H {1.27 * (carbons - 1) + 0.9} {0.2 * (-1) ** (carbons + 1)} 0"]
    for i in range(carbons):
        x, side = 1.27 * i, (-1) ** (i + 1)
        lines += [f"C {x} {0.43 * side} 0", f"H {x} {1.08 * side} 0.88", f"H {x} {1.08 * side} -0.88"]
    return "\n".join(lines)


def systems() -> dict[str, str]:
    return {
        "water": s22(2, "monoA-unCP"),
        "water dimer": s22(2),
        "ethene dimer": s22(9),
        "benzene dimer": s22(11),
        "C₁₆H₃₄": alkane(16),
    }


def pyscf_sum(wavefunction: Any) -> Cell:
    _, term = our_term("lc-vv10-fast", wavefunction.basisset(), lpbevvv_algorithm="direct")
    grid, density = term.quadrature.grid, density_on_grid(term, density_matrix(wavefunction))
    points, constants = np.ascontiguousarray(grid.points.T), (term.parameters.b, term.parameters.c)
    lib.num_threads(THREADS)
    seconds, (per_electron, _) = timed(
        lambda: numint._vv10nlc(density, points, density, grid.weights, points, constants)
    )
    return seconds, float(per_electron @ (grid.weights * density[0]))


def measured(geometry: str) -> tuple[int, dict[str, Cell]]:
    rough = {"dft_radial_points": 35, "dft_spherical_points": 86, "d_convergence": 1e-3, "e_convergence": 1e-2}
    prepare(geometry, **rough)
    wavefunction = psi4.energy("svwn", return_wfn=True)[1]
    atoms = wavefunction.molecule().natom()
    vvv, vv10 = (our_build(method, wavefunction, 1, **FINE)[1] for method in ("lpbevvv", "lc-vv10-fast"))
    cells = {
        algorithm: our_build("lpbevvv", wavefunction, 3, lpbevvv_algorithm=algorithm)
        for algorithm in ("df", "fmm", "direct")[: 2 + (atoms <= LARGEST_QUADRATIC)]
    }
    cells["exact VV10"] = our_build("lc-vv10-fast", wavefunction, 3)
    if atoms <= LARGEST_QUADRATIC:
        cells |= {"Psi4 VV10": psi4_vv10_build(wavefunction), "PySCF VV10": pyscf_sum(wavefunction)}
    return atoms, {name: (s, e - (vv10 if "VV10" in name else vvv)) for name, (s, e) in cells.items()}


def rows(results: list[tuple[int, dict[str, Cell]]]) -> Iterator[list[object]]:
    for name, geometry in systems().items():
        atoms, cells = measured(geometry)
        results.append((atoms, cells))
        yield [name, atoms, *(f"{cells[c][0]:.3g} s, {1e6 * cells[c][1]:+.1f}" if c in cells else "" for c in COLUMNS)]


def plot(results: list[tuple[int, dict[str, Cell]]]) -> None:
    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for column in reversed(COLUMNS):
        atoms, seconds = zip(*((n, cells[column][0]) for n, cells in results if column in cells), strict=True)
        theirs = column.startswith(("Psi4", "PySCF"))
        label = column if theirs else "NAME-fast (exact VV10)" if "VV10" in column else f"lpbevvv, {column}"
        axes.loglog(atoms, seconds, "s--" if theirs else "o-", label=label, markersize=4)
    sizes = [atoms for atoms, _ in results]
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="atoms (def2-SVP)", ylabel=f"seconds for one nonlocal build, {THREADS} threads")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    figure.savefig(PLOT, dpi=110)


if __name__ == "__main__":
    start()
    found: list[tuple[int, dict[str, Cell]]] = []
    print_table("One build: time, and error in µEh", ("system", "atoms", *COLUMNS), rows(found))
    plot(found)
