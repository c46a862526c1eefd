"""The paper's claim that geometries hardly differ from VV10's: optimise with lpbevvv, then on with lpbevv.

The differences lie far below an optimiser's usual thresholds. So the steps here use gradients alone, which
cannot be at odds with the energy over Psi4's missing grid-weight derivatives, and the second optimisation
inherits the Hessian of the first.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import _common
import numpy as np
import psi4
import qcelemental
from _common import Cache, Floats, Settings
from scipy.linalg import null_space

SYSTEMS = {
    "water": ("BAKERJCC93", "water-reagent"),
    "ammonia": ("BAKERJCC93", "ammonia-reagent"),
    "acetylene": ("BAKERJCC93", "acetylene-reagent"),
    "hydroxysulphane": ("BAKERJCC93", "hydroxysulphane-reagent"),
    "HF-dimer": ("A24", "4-dimer"),
    "water-dimer": ("A24", "2-dimer"),
    "ethene-argon": ("A24", "21-dimer"),
    "methane-dimer": ("A24", "19-dimer"),
}
LARGEST_FORCE = 1e-6  # hartree/bohr
LONGEST_STEP = 0.25  # bohr
SOFTEST_GUESS = 1e-3  # hartree/bohr²
MOST_STEPS = 60
ANGSTROM = psi4.constants.bohr2angstroms


@dataclass(frozen=True)
class Change:
    """From lpbevv to lpbevvv, in ångström and degrees. The separation is that of the centres of mass."""

    bond: float
    angle: float
    separation: float
    separation_change: float
    step_left: float


class Optimiser:
    """BFGS in Cartesian coordinates, from a Hartree–Fock Hessian, within the starting point group."""

    def __init__(self, geometry: str, options: Settings, cache: Cache) -> None:
        self.molecule = psi4.geometry(geometry)
        self.molecule.symmetrize(1e-3)
        self.molecule.update_geometry()
        self.molecule.fix_com(True)
        self.molecule.fix_orientation(True)
        self.xyz: Floats = np.array(self.molecule.geometry())
        self._key, self._options, self._cache = {"geometry": geometry, **options}, options, cache
        self._wavefunction = None
        values, vectors = np.linalg.eigh(cache.get({"geometry": geometry, "hessian": "hf/3-21g"}, self._first_hessian))
        self._hessian = vectors * np.maximum(values, SOFTEST_GUESS) @ vectors.T

    def minimise(self, method: str) -> float:
        """Move `xyz` to the minimum. Returns the length of the step that would have come next."""
        gradient = self._gradient(method)
        for _ in range(MOST_STEPS):
            modes = internal_motions(self.xyz)
            step = self._symmetric(-modes @ np.linalg.solve(modes.T @ self._hessian @ modes, modes.T @ gradient))
            length = float(np.linalg.norm(step))
            if abs(gradient).max() < LARGEST_FORCE:
                return length
            step *= min(1.0, LONGEST_STEP / length)
            self.xyz = self.xyz + step.reshape(-1, 3)
            previous, gradient = gradient, self._gradient(method)
            found, expected = gradient - previous, self._hessian @ step
            if found @ step > 0:
                self._hessian += np.outer(found, found) / (found @ step) - np.outer(expected, expected) / (
                    expected @ step
                )
        raise RuntimeError(f"{method} found no minimum in {MOST_STEPS} steps.")

    def _symmetric(self, vector: Floats) -> Floats:
        matrix = psi4.core.Matrix.from_array(vector.reshape(-1, 3))
        matrix.symmetrize_gradient(self.molecule)
        return np.array(matrix).ravel()

    def _first_hessian(self) -> Any:
        _common.set_options({"basis": "3-21g", "scf_type": "pk"})
        return np.array(psi4.hessian("hf", molecule=self.molecule.clone())).tolist()

    def _gradient(self, method: str) -> Floats:
        key = {**self._key, "method": method, "xyz": (self.xyz.round(8) + 0.0).tolist()}
        modes = internal_motions(self.xyz)
        return modes @ (modes.T @ self._cache.get(key, partial(self._compute, method)))

    def _compute(self, method: str) -> Any:
        molecule = self.molecule.clone()
        molecule.set_geometry(psi4.core.Matrix.from_array(self.xyz))
        molecule.update_geometry()
        self._wavefunction = wavefunction = _common.scf(method, molecule, self._options, self._wavefunction, True)
        if not np.allclose(wavefunction.molecule().geometry(), self.xyz, rtol=0, atol=1e-7):
            raise RuntimeError("Psi4 has moved the molecule, so its gradient is in another frame.")
        return np.array(wavefunction.gradient()).ravel().tolist()


def internal_motions(xyz: Floats) -> Floats:
    """Orthonormal columns that neither shift nor turn the molecule."""
    rigid = [motion for axis in np.eye(3) for motion in (np.tile(axis, len(xyz)), np.cross(axis, xyz).ravel())]
    return null_space(np.array(rigid), rcond=1e-6)


def measure(molecule: Any, xyz: Floats, bonds: list[tuple[int, int]]) -> tuple[Floats, Floats, float]:
    """Bond lengths, bond angles, and the distance between the monomers (0 for a molecule)."""
    lengths = [np.linalg.norm(xyz[i] - xyz[j]) * ANGSTROM for i, j in bonds]
    angles = []
    for first, second in combinations(map(set, bonds), 2):
        for centre in first & second:
            u, v = (xyz[end] - xyz[centre] for end in first ^ second)
            angles.append(np.degrees(np.arctan2(np.linalg.norm(np.cross(u, v)), u @ v)))
    masses = np.array([molecule.mass(atom) for atom in range(len(xyz))])
    centres = [np.average(xyz[a:b], axis=0, weights=masses[a:b]) for a, b in molecule.get_fragments()]
    return np.array(lengths), np.array(angles), float(np.linalg.norm(centres[0] - centres[-1])) * ANGSTROM


def compare(name: str, options: Settings, cache: Cache) -> Change:
    optimiser = Optimiser(_common.database_molecule(*SYSTEMS[name]), options, cache)
    molecule = optimiser.molecule
    symbols = [molecule.symbol(atom).title() for atom in range(molecule.natom())]
    bonds = qcelemental.molutil.guess_connectivity(symbols, optimiser.xyz)
    step_left, shapes = 0.0, []
    for method in ("lpbevvv", "lpbevv"):
        step_left += optimiser.minimise(method) * ANGSTROM
        shapes.append(measure(molecule, optimiser.xyz, bonds))
    lengths, angles, separation = (ours - exact for ours, exact in zip(*shapes, strict=True))
    return Change(max(lengths, key=abs), max(angles, key=abs, default=np.nan), shapes[1][2], separation, step_left)


def summary(changes: dict[str, Change]) -> str:
    rows = [
        [
            name,
            f"{1e3 * change.bond:+.3f}",
            "" if np.isnan(change.angle) else f"{change.angle:+.3f}",
            f"{change.separation:.3f}" if change.separation else "",
            f"{1e3 * change.separation_change:+.1f}" if change.separation else "",
            f"{1e3 * change.step_left:.3f}",
        ]
        for name, change in changes.items()
    ]
    return _common.table(["system", "Δ bond (mÅ)", "Δ angle (°)", "R (Å)", "ΔR (mÅ)", "steps left (mÅ)"], rows)


def plot(changes: dict[str, Change]) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 3.2), layout="constrained")
    bonds, separations = figure.subplots(1, 2, sharey=True)
    bonds.barh(list(changes), [1e3 * change.bond for change in changes.values()])
    separations.barh(list(changes), [1e3 * change.separation_change for change in changes.values()])
    bonds.set_xlabel("largest change in a bond length (mÅ)")
    separations.set_xlabel("change in the monomers' distance (mÅ)")
    bonds.invert_yaxis()
    return figure


def main() -> None:
    from tqdm import tqdm

    parser = _common.parser(__doc__)
    parser.add_argument(
        "--systems",
        nargs="+",
        choices=SYSTEMS,
        default=list(SYSTEMS),
        metavar="NAME",
        help=", ".join(SYSTEMS),
    )
    parser.add_argument("--basis", default="def2-svp", help="(default: %(default)s)")
    args = parser.parse_args()
    options = {"basis": args.basis.lower(), "scf_type": "df", "e_convergence": 1e-8, "d_convergence": 3e-8}
    with _common.psi4_session(args, "geometries") as cache:
        changes = {name: compare(name, options, cache) for name in tqdm(args.systems, unit="system")}
    caption = (
        f"Psi4 {psi4.__version__}, {args.basis}. Δ is lpbevvv minus lpbevv, for the bond and the angle "
        "that change most. R is lpbevv's distance between the monomers' centres of mass."
    )
    _common.publish(args.output, "geometries", [caption, summary(changes)], plot(changes))


if __name__ == "__main__":
    main()
