"""Table I of the paper: bond lengths and well depths of the noble-gas dimers with the four kernels.

Each point of a curve is counterpoise-corrected, and the curve of vv10 is also given without that correction. One SCF
without the nonlocal term gives the density, and all four kernels are summed directly on it.
"""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import _axial
import _common
import numpy as np
import psi4
from _common import Cache, Floats, Settings
from numpy.polynomial import Polynomial

from psi4_lpbevvv import nonlocal_correlation

KERNELS = ("vv10", "equal_omega", "vvv_raw", "vvv")
APPROXIMATE = KERNELS[1:]
UNCORRECTED = "vv10, uncorrected"
HEAVY = {"Kr", "Xe"}  # Psi4 has no aug-cc-pVnZ for xenon, and that of krypton is very slow.
ALL_ELECTRON_BASIS = "x2c-tzvppall"  # The counterpart of def2-TZVPP, by Pollak and Weigend.
STEP = 0.2  # bohr
MOST_POINTS = 9
CLAIMS = {"equal_omega": (1.0, 16.0), "vvv_raw": (1.2, 18.0), "vvv": (1.2, 18.0)}  # % in length and in depth


@dataclass(frozen=True)
class Well:
    """The minimum of a curve, in bohr and microhartree."""

    r: float
    depth: float


Wells = dict[str, Well]


@dataclass(frozen=True)
class Protocol:
    """How the curves are computed."""

    basis: str = "aug-cc-pvtz"
    heavy_basis: str = "def2-tzvppd"
    grid: Sequence[int] = (99, 302)
    nonlocal_grid: Sequence[int] = (24, 48)
    all_electron: bool = False

    def basis_of(self, atom: str) -> str:
        if atom not in HEAVY:
            return self.basis
        return ALL_ELECTRON_BASIS if self.all_electron else self.heavy_basis

    def options(self) -> Settings:
        return {
            "relativistic": "x2c" if self.all_electron else "no",
            "scf_type": "pk",  # Fitted integrals deepen some wells by tens of µEh.
            "df_scf_guess": False,
            "e_convergence": 1e-9,
            "d_convergence": 1e-7,
            "dft_radial_points": self.grid[0],
            "dft_spherical_points": self.grid[1],
            "dft_vv10_postscf": True,  # The job's own nonlocal term is taken out again, so its grid is tiny.
            "dft_vv10_radial_points": 20,
            "dft_vv10_spherical_points": 26,
            "lpbevvv_algorithm": "direct",
        }


def published() -> dict[str, Wells]:
    """The paper's table."""
    lines = (_common.HERE / "table1.csv").read_text().splitlines()
    result = {}
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        r, depth = float(row["r_vv10"]), float(row["depth_vv10"])
        result[row["dimer"]] = {
            k: Well(r + float(row.get(f"dr_{k}", 0)), depth + float(row.get(f"ddepth_{k}", 0))) for k in KERNELS
        }
    return result


class Curves:
    """The interaction energy of one dimer, such as "NeAr", with each kernel."""

    def __init__(self, dimer: str, protocol: Protocol, cache: Cache) -> None:
        self.atoms, self.protocol, self.cache = (dimer[:2], dimer[2:]), protocol, cache
        self._bases = {atom: protocol.basis_of(atom) for atom in self.atoms}
        self._wavefunctions: dict[tuple[str, str], Any] = {}

    def wells(self, start: float) -> Wells:
        """Three points about `start`, and more until they enclose every minimum."""
        points = {r: self.interaction(r) for r in (round(start + n * STEP, 3) for n in (-1, 0, 1))}
        while len(points) <= MOST_POINTS:
            distances = np.array(list(points))
            wells = {k: minimum(distances, np.array([p[k] for p in points.values()])) for k in (*KERNELS, UNCORRECTED)}
            if any(well.r <= min(points) for well in wells.values()):
                r = round(min(points) - STEP, 3)
            elif any(well.r >= max(points) for well in wells.values()):
                r = round(max(points) + STEP, 3)
            else:
                return wells
            points[r] = self.interaction(r)
        raise RuntimeError(f"{''.join(self.atoms)} has no minimum between {min(points)} and {max(points)} bohr.")

    def interaction(self, r: float) -> dict[str, float]:
        """In microhartree."""
        key = {"atoms": self.atoms, "r": r, "bases": self._bases, "rings": self.protocol.nonlocal_grid}
        return self.cache.get({**key, **self.protocol.options()}, partial(self._compute, r))

    def _compute(self, r: float) -> dict[str, float]:
        a, b = self.atoms
        parts = {(a, b): 1, (a, "@" + b): -2} if a == b else {(a, b): 1, (a, "@" + b): -1, ("@" + a, b): -1}
        lone = {(a, b): 1, (a, ""): -2} if a == b else {(a, b): 1, (a, ""): -1, ("", b): -1}
        semilocal = {atoms: self._scf(atoms, r) for atoms in parts | lone}
        dimer = self._wavefunctions[a, b]
        rings = _axial.rings(r, lambda z: _axial.density(dimer, 0 * z, z)[0], *self.protocol.nonlocal_grid)
        energies = dict.fromkeys((*KERNELS, UNCORRECTED), 0.0)
        for atoms, rest in semilocal.items():
            density = rings.points(*_axial.density(self._wavefunctions[atoms], rings.radius, rings.z))
            for kernel in KERNELS if atoms in parts else ("vv10",):
                # The compensation term counts electrons, and so cancels.
                term = nonlocal_correlation(*density, kernel, "direct", threads=psi4.get_num_threads())
                energies[kernel] += parts.get(atoms, 0) * (rest + term.e6)
                if kernel == "vv10":
                    energies[UNCORRECTED] += lone.get(atoms, 0) * (rest + term.e6)
        return {kernel: 1e6 * energy for kernel, energy in energies.items()}

    def _scf(self, atoms: tuple[str, str], r: float) -> float:
        """The energy without the nonlocal term, starting from the orbitals at the last distance."""
        lines = [f"{atom} 0 0 {z}" for atom, z in zip(atoms, (0.0, r), strict=True) if atom]
        lines += ["symmetry c2v"] * (len(lines) == 1)  # A lone atom keeps its place, and its orbitals their irreps.
        molecule = psi4.geometry("\n".join([*lines, "units bohr", "no_com", "no_reorient"]))
        psi4.basis_helper(basis_block(self._bases), name="noble")
        options = {**self.protocol.options(), "basis": "noble"}
        if self.protocol.all_electron:
            psi4.basis_helper(
                basis_block(self._bases, uncontracted=True), name="uncontracted", key="BASIS_RELATIVISTIC"
            )
            options["basis_relativistic"] = "uncontracted"
        self._wavefunctions[atoms] = _common.scf("lpbevv", molecule, options, self._wavefunctions.get(atoms))
        return float(psi4.variable("CURRENT ENERGY") - psi4.variable("DFT VV10 ENERGY"))


def basis_block(bases: dict[str, str], uncontracted: bool = False) -> str:
    """For Psi4, from the name of each element's basis. The all-electron one gets a diffuse shell of each kind."""
    heavy = [atom for atom, name in bases.items() if name == ALL_ELECTRON_BASIS]
    lines = [f"assign {a} {name}-decon" if uncontracted else f"assign {a} {name}" for a, name in bases.items()]
    if heavy:
        import basis_set_exchange as bse

        basis = bse.get_basis(ALL_ELECTRON_BASIS, heavy, augment_diffuse=1, uncontract_segmented=uncontracted)
        if uncontracted:
            for element in basis["elements"].values():
                element["electron_shells"] = distinct(element["electron_shells"])
        lines += [f"[{ALL_ELECTRON_BASIS}]", bse.write_formatted_basis_str(basis, "psi4")]
    return "\n".join(lines)


def distinct(shells: list[Settings]) -> list[Settings]:
    """Single Gaussians, without those within 3% of an earlier one. Psi4's X2C fails on such pairs."""

    def are_alike(a: Settings, b: Settings) -> bool:
        ratio = float(a["exponents"][0]) / float(b["exponents"][0])
        return a["angular_momentum"] == b["angular_momentum"] and abs(ratio - 1) < 0.03

    return [shell for index, shell in enumerate(shells) if not any(are_alike(shell, s) for s in shells[:index])]


def minimum(distances: Floats, energies: Floats) -> Well:
    """The lowest point, within the range, of the polynomial in r⁻⁶ through the points.

    Three points give a Lennard-Jones curve exactly, and a real one very nearly.
    """
    curve = Polynomial.fit(distances**-6.0, energies, len(distances) - 1)
    low, high = distances.min(), distances.max()
    turns = [x.real ** (-1 / 6) for x in curve.deriv().roots() if x.imag == 0 and high**-6 < x.real < low**-6]
    r = min([low, high, *turns], key=lambda r: curve(r**-6))
    return Well(float(r), -float(curve(r**-6)))


def change(wells: Wells, kernel: str) -> Well:
    return Well(wells[kernel].r - wells["vv10"].r, wells[kernel].depth - wells["vv10"].depth)


def allowance(paper: float) -> float:
    """How far a change in depth may lie from the paper's, whose basis differs."""
    return 5.0 + 0.25 * abs(paper)


def comparison(ours: dict[str, Wells], paper: dict[str, Wells]) -> list[str]:
    rows, misses = [], []
    for dimer, wells in ours.items():
        a, b = wells["vv10"], paper[dimer]["vv10"]
        rows.append([dimer, f"{a.r:.3f} ({b.r:.3f})", f"{a.depth:.1f} ({b.depth:.1f})"])
        for kernel in APPROXIMATE:
            a, b = change(wells, kernel), change(paper[dimer], kernel)
            rows[-1] += [f"{a.r:.3f} ({b.r:.3f})", f"{a.depth:.1f} ({b.depth:.1f})"]
            if abs(a.depth - b.depth) > allowance(b.depth):
                misses.append(f"{dimer} {kernel}")
    header = ["dimer", "r `vv10`", "D `vv10`", *(f"{x} `{k}`" for k in APPROXIMATE for x in ("Δr", "ΔD"))]
    verdict = f"ΔD further than 5 µEh + 25% from the paper's: {', '.join(misses) or 'none'}."
    return [_common.table(header, rows), verdict]


def superposition(ours: dict[str, Wells], paper: dict[str, Wells]) -> str:
    rows = []
    for dimer, wells in ours.items():
        columns = wells["vv10"], wells[UNCORRECTED], paper[dimer]["vv10"]
        rows.append([dimer, *(f"{well.r:.3f}, {well.depth:.1f}" for well in columns)])
    return _common.table(["dimer", "r and D of `vv10`, corrected", "uncorrected", "the paper"], rows)


def claims(ours: dict[str, Wells]) -> str:
    rows = []
    for kernel, limits in CLAIMS.items():
        for (label, field), limit in zip({"length": "r", "depth": "depth"}.items(), limits, strict=True):
            errors = {
                dimer: 100 * abs(getattr(change(wells, kernel), field) / getattr(wells["vv10"], field))
                for dimer, wells in ours.items()
            }
            worst = max(errors, key=errors.__getitem__)
            over = ", ".join(f"{dimer} {error:.1f}%" for dimer, error in errors.items() if error > limit)
            rows.append(
                [
                    f"`{kernel}`",
                    f"{label} under {limit:g}%",
                    f"{errors[worst]:.1f}% ({worst})",
                    over or "none",
                ]
            )
    return _common.table(["kernel", "the paper's claim", "largest error here", "over the limit"], rows)


def plot(ours: dict[str, Wells], paper: dict[str, Wells]) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 3.8), layout="constrained")
    depths, lengths = figure.subplots(1, 2)
    for kernel, marker in zip(APPROXIMATE, "os^", strict=True):
        theirs, here = ([change(source[dimer], kernel) for dimer in ours] for source in (paper, ours))
        style = {"marker": marker, "linestyle": "", "fillstyle": "none", "label": kernel}
        depths.plot([w.depth for w in theirs], [w.depth for w in here], **style)
        lengths.plot([w.r for w in theirs], [w.r for w in here], **style)
    ends = np.array([0.0, depths.get_xlim()[1]])
    margin = np.array([allowance(end) for end in ends])
    depths.fill_between(ends, ends - margin, ends + margin, color="0.92", label="5 µEh + 25%")
    for axes, title in ((depths, "Change in well depth (µEh)"), (lengths, "Change in bond length (bohr)")):
        axes.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
        axes.set(title=title, xlabel="paper", ylabel="here")
    depths.legend()
    return figure


def main() -> None:
    from tqdm import tqdm

    paper, parser = published(), _common.parser(__doc__)
    parser.add_argument("--dimers", nargs="+", choices=paper, default=list(paper), metavar="DIMER", help="as NeAr")
    parser.add_argument("--basis", default=Protocol.basis, help="for He to Ar (default: %(default)s)")
    parser.add_argument("--heavy-basis", default=Protocol.heavy_basis, help="for Kr and Xe (default: %(default)s)")
    for name, default, sizes in (
        ("--grid", Protocol.grid, ("RADIAL", "SPHERICAL")),
        ("--nonlocal-grid", Protocol.nonlocal_grid, ("ACROSS", "ALONG")),
    ):
        parser.add_argument(name, nargs=2, type=int, default=default, metavar=sizes, help="(default: %(default)s)")
    parser.add_argument("--all-electron", action="store_true", help="X2C, and x2c-TZVPPall for Kr and Xe")
    args = parser.parse_args()
    protocol = Protocol(args.basis, args.heavy_basis, args.grid, args.nonlocal_grid, args.all_electron)
    name = "table1_all_electron" if args.all_electron else "table1"
    with _common.psi4_session(args, name) as cache:
        ours = {
            dimer: Curves(dimer, protocol, cache).wells(start=round(paper[dimer]["vv10"].r - 0.06, 2))
            for dimer in tqdm(args.dimers, unit="dimer")
        }
    caption = f"Psi4 {psi4.__version__}, {protocol}. Bohr and µEh; the paper's values are in brackets."
    _common.publish(
        args.output,
        name,
        [caption, *comparison(ours, paper), superposition(ours, paper), claims(ours)],
        plot(ours, paper),
    )


if __name__ == "__main__":
    main()
