"""Counterpoise-corrected S22 interaction energies, against the S22B values that Psi4 ships.

lpbevvv and lrc-wpbe are self-consistent. lpbevv differs from lpbevvv only in the kernel, and is evaluated on
its density, with an error of second order. The smallest complexes come first.
"""

from functools import partial
from typing import Any

import _common
import numpy as np
import psi4
from _common import Cache, Settings

from psi4_lpbevvv import nonlocal_correlation

METHODS = ("lpbevvv", "lpbevv", "lrc-wpbe")
CLASSES = {"HB": "hydrogen-bonded", "DD": "dispersion-dominated", "MX": "mixed"}
EQUIVALENT_MONOMERS = {1, 3, 4, 5, 8, 9, 11, 13}  # A symmetry operation exchanges them.
VV10_GRID = {"DFT_RADIAL_POINTS": 35, "DFT_SPHERICAL_POINTS": 110}
Results = dict[int, dict[str, float]]


def counterpoise_parts(geometry: str, equivalent: bool) -> list[tuple[int, Any]]:
    """The dimer and its monomers, each with its weight in the interaction energy, and all with one basis."""
    dimer = psi4.geometry(geometry + "\nsymmetry c1\nno_com\nno_reorient")
    monomers = [(-2, 1, 2)] if equivalent else [(-1, 1, 2), (-1, 2, 1)]
    return [(1, dimer), *((weight, dimer.extract_subsets(real, ghost)) for weight, real, ghost in monomers)]


def interaction(geometry: str, equivalent: bool, options: Settings) -> dict[str, float]:
    """In kcal/mol."""
    parts = counterpoise_parts(geometry, equivalent)
    total = dict.fromkeys(METHODS, 0.0)
    guesses: dict[int, Any] = {}
    for method in ("lpbevvv", "lrc-wpbe"):
        shared: dict[str, Any] = {}  # The fitted integrals take half the time, and the parts have the same ones.
        for number, (weight, molecule) in enumerate(parts):
            wavefunction = _common.scf(method, molecule, {**options, "save_jk": True}, guesses.get(number), **shared)
            shared["jk"] = wavefunction.jk()
            energy = wavefunction.energy()
            total[method] += weight * energy
            if method == "lpbevvv":
                total["lpbevv"] += weight * (energy - psi4.variable("LPBEVVV E6 ENERGY") + vv10_e6(wavefunction))
                guesses[number] = psi4.core.Wavefunction.from_file(wavefunction.to_file())  # Without the integrals.
            del wavefunction
    return {method: energy * psi4.constants.hartree2kcalmol for method, energy in total.items()}


def vv10_e6(wavefunction: Any) -> float:
    grid = psi4.core.DFTGrid.build(wavefunction.molecule(), wavefunction.basisset(), VV10_GRID, {})
    blocks = grid.blocks()
    rows = np.hstack([[np.array(row) for row in (b.x(), b.y(), b.z(), b.w())] for b in blocks])
    rho, sigma = _common.density(wavefunction, blocks)
    return nonlocal_correlation(rows[:3].T, rows[3], rho, sigma, "vv10", threads=psi4.get_num_threads()).e6


def resumed_interaction(entry: int, options: Settings, cache: Cache) -> dict[str, float]:
    geometry = _common.database_molecule("S22", f"{entry}-dimer")
    key = {"complex": geometry, "vv10_grid": VV10_GRID, **options}
    return dict(cache.get(key, partial(interaction, geometry, entry in EQUIVALENT_MONOMERS, options)))


def reference(entry: int) -> float:
    return float(_common.database("S22")["BIND"][f"S22-{entry}"])


def size(entry: int) -> int:
    """The number of electrons."""
    dimer = _common.database("S22")["GEOS"][f"S22-{entry}-dimer"]
    return round(sum(dimer.Z(atom) for atom in range(dimer.natom())))


def by_class(results: Results) -> dict[str, list[int]]:
    return {name: [entry for entry in _common.database("S22")[name] if entry in results] for name in CLASSES}


def entry_table(results: Results) -> str:
    rows = []
    for name, entries in by_class(results).items():
        for entry in entries:
            title = _common.database("S22")["TAGL"][f"S22-{entry}-dimer"].lower()
            values = [reference(entry), *(results[entry][method] for method in METHODS)]
            rows.append([str(entry), title, name, *(f"{value:.2f}" for value in values)])
    return _common.table(["no.", "complex", "class", "S22B", *(f"`{method}`" for method in METHODS)], rows)


def error_table(results: Results) -> str:
    groups = [(CLASSES[k], entries, len(_common.database("S22")[k])) for k, entries in by_class(results).items()]
    rows = []
    for name, entries, whole in [*groups, ("all", list(results), 22)]:
        if entries:
            errors = np.array([[results[entry][m] - reference(entry) for entry in entries] for m in METHODS])
            rows.append(
                [
                    name,
                    f"{len(entries)} of {whole}",
                    *(f"{e.mean():+.2f} / {abs(e).mean():.2f}" for e in errors),
                ]
            )
    return _common.table(["class", "entries", *(f"`{method}`" for method in METHODS)], rows)


def plot(results: Results, basis: str) -> Any:
    from matplotlib.figure import Figure

    groups = {name: entries for name, entries in by_class(results).items() if entries}
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    widths = [len(entries) for entries in groups.values()]
    panels = figure.subplots(1, len(groups), sharey=True, squeeze=False, width_ratios=widths)[0]
    for axes, (name, entries) in zip(panels, groups.items(), strict=True):
        places = np.arange(len(entries))
        for shift, method in enumerate(METHODS, -1):
            axes.bar(
                places + 0.27 * shift,
                [results[e][method] - reference(e) for e in entries],
                0.27,
                label=method,
            )
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(title=CLASSES[name], xticks=places, xticklabels=entries, xlabel="S22 entry")
    panels[0].set_ylabel(f"error in {basis} (kcal/mol)")
    panels[0].legend()
    return figure


def main() -> None:
    from tqdm import tqdm

    parser, everything = _common.parser(__doc__), range(1, 23)
    parser.add_argument("--entries", nargs="+", type=int, choices=everything, default=everything, metavar="N")
    parser.add_argument("--basis", default="def2-svpd", help="(default: %(default)s)")
    parser.add_argument(
        "--grid",
        nargs=2,
        type=int,
        default=(50, 194),
        metavar=("RADIAL", "SPHERICAL"),
        help="(default: %(default)s)",
    )
    args = parser.parse_args()
    options = {
        "basis": args.basis.lower(),
        "scf_type": "df",
        "dft_radial_points": args.grid[0],
        "dft_spherical_points": args.grid[1],
        "dft_basis_tolerance": 1e-8,
        "e_convergence": 1e-5,
        "d_convergence": 1e-4,
    }
    with _common.psi4_session(args, "s22") as cache:
        entries = tqdm(sorted(set(args.entries), key=size), unit="complex")
        results = {entry: resumed_interaction(entry, options, cache) for entry in entries}
    paragraphs = [
        f"Psi4 {psi4.__version__}, {args.basis}, {args.grid[0]}×{args.grid[1]} grid, in kcal/mol.",
        entry_table(results),
        "Mean signed error / mean absolute error. A negative error means overbinding.",
        error_table(results),
    ]
    _common.publish(args.output, "s22", paragraphs, plot(results, args.basis))


if __name__ == "__main__":
    main()
