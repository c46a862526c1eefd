"""A molecular grid made of atomic ones, and how it follows the nuclei."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats, Ints
from .._support.jit import compiled
from .._support.threads import ThreadPool
from . import partition
from .blocks import Grid, blocked, bounding_boxes, in_blocks
from .elements import NOBLE_GASES, is_soft, period

_REACHES = 9.0, 16.0  # Of the local partition, in bohr: among small atoms, and among large ones.
LARGEST_BECKE = 50
"""Up to this many atoms, the partition is Becke's own."""
SMALLEST_SHARE = 1e-9  # As a point drops out beside another nucleus, the nonlocal term steps by a tenth of this.
_SHARPEST_TURN = 0.04  # In bohr: the least move of the nuclei over which the axes may turn by a radian.
_POINTS_PER_TASK = 1 << 14


@dataclass(frozen=True, eq=False)
class AtomicGrid:
    """Points around the origin, (3, point), their weights, and the relative size of the atom's Becke cell."""

    points: Floats
    weights: Floats
    size: float


class Frame(NamedTuple):
    """Centres, (atom, 3), their charges, and the principal axes of those as columns; or none, to stay unturned."""

    centres: Floats
    charges: Floats
    axes: Floats | None


def local_reach(numbers: Sequence[int]) -> float:
    """A reach at which the partition integrates these atoms as Becke's does. Large atoms lie further apart."""
    large = np.mean([period(number) > 1 or is_soft(number) or number in NOBLE_GASES for number in numbers])
    return float(np.interp(large, (0.0, 1.0 / 3.0), _REACHES))


class MolecularGrid:
    """Atomic grids on the centres of a frame, turned by its axes. Points deep inside another cell are dropped."""

    def __init__(
        self,
        frame: Frame,
        atoms: Sequence[AtomicGrid],
        pool: ThreadPool,
        reach: float,
        smallest_share: float = SMALLEST_SHARE,
    ) -> None:
        self._frame, self._pool = frame, pool
        sizes = np.array([atom.size for atom in atoms], dtype=float)
        reach = reach if len(atoms) > LARGEST_BECKE else math.inf
        self._atoms = partition.Atoms(np.ascontiguousarray(frame.centres), sizes, reach, smallest_share)
        owners = np.repeat(np.arange(len(atoms)), [len(atom.weights) for atom in atoms])
        self.nominal_size = len(owners)
        """The number of points before any is dropped, which does not depend on the geometry."""
        turned = {atom: atom.points if frame.axes is None else frame.axes @ atom.points for atom in set(atoms)}
        points = np.hstack([turned[atom] + at[:, None] for atom, at in zip(atoms, frame.centres, strict=True)])
        sorted_points, order = in_blocks(points, np.arange(len(owners)), pool)
        everything = partition.OwnedPoints(sorted_points, bounding_boxes(sorted_points, pool), owners[order])
        shares = partition.shares(everything, self._atoms, pool)[: len(owners)]
        kept = np.flatnonzero(shares > smallest_share)
        weights = np.concatenate([atom.weights for atom in atoms])[order[kept]] * shares[kept]
        self.grid: Grid
        self.grid, order = blocked(sorted_points.take(kept, axis=1), weights, pool)
        self._owners = everything.owners[kept[order]]

    def of_each_atom(self) -> list[Grid]:
        """The same points and weights, in blocks of one atom's."""
        points, weights = self.grid.points, self.grid.weights
        masks = ((self._owners == atom) & (weights != 0.0) for atom in range(len(self._frame.centres)))
        return [blocked(points[:, own], weights[own], self._pool)[0] for own in masks]

    def nuclear_forces(self, on_points: Floats, energies: Floats) -> Floats:
        """The derivative of the energy in the nuclei, (atom, 3), as the grid moves with them.

        It comes from the derivatives in the points, which are overwritten, and in the logarithms of the weights.
        """
        grid = partition.OwnedPoints(self.grid.points, self.grid.boxes, self._owners)
        gradient = partition.forces(grid, self._atoms, energies, on_points, self._pool)
        pieces = self._pool.over_ranges(
            lambda start, stop: _carried(start, stop, grid, self._atoms.centres, on_points),
            self.grid.size,
            max(_POINTS_PER_TASK, 64 * len(gradient)),
        )
        carried, moment = (np.sum(parts, axis=0) for parts in zip(*pieces, strict=True))
        return gradient + carried + self._turning(moment)  # type: ignore[no-any-return]

    def _turning(self, moment: Floats) -> Floats:
        """The part that comes from the motion of the axes, from Σ (point − its atom) ⊗ ∂E/∂point.

        Axes i and j turn by δI_ij/(I_j − I_i). Where the two moments meet, the axes spin ever faster and then jump,
        which no optimiser could follow, so this part fades out. It is of the size of the grid's error.
        """
        centres, charges, axes = self._frame
        if axes is None:
            return np.zeros(centres.shape)
        arms = centres - np.average(centres, axis=0, weights=charges)
        moments, axes = np.linalg.eigh((charges * arms.T) @ arms)  # For a symmetric top, the grid's may be others.
        arms = arms @ axes
        slopes = charges**2 @ arms**2  # |∇I_ij|² is the sum of those of i and j.
        gaps = moments[None, :] - moments[:, None]
        inverse_gaps = gaps**7 / (gaps**8 + (_SHARPEST_TURN**2 * (slopes + slopes[:, None]) + 1e-12) ** 4)
        turning = (axes.T @ moment.T @ axes) * inverse_gaps
        return (charges[:, None] * arms) @ (turning + turning.T) @ axes.T  # type: ignore[no-any-return]


@compiled
def _carried(
    start: int, stop: int, grid: partition.OwnedPoints, centres: Floats, on_points: Floats
) -> tuple[Floats, Floats]:
    """For a range of points, the sum of F over those of each atom, (atom, 3), and Σ (point − its atom) ⊗ F, (3, 3).

    F is `on_points`, the derivative of the energy in the points, (3, point). `centres` is (atom, 3).
    """
    on_centres, moment = np.zeros(centres.shape), np.zeros((3, 3))
    owners: Ints = grid.owners
    for k in range(start, stop):
        for i in range(3):
            on_centres[owners[k], i] += on_points[i, k]
            for j in range(3):
                moment[i, j] += (grid.points[i, k] - centres[owners[k], i]) * on_points[j, k]
    return on_centres, moment


@dataclass(frozen=True, eq=False)
class Layout:
    """Atomic grids and their frame, not yet put together. `reach` is that of the partition."""

    frame: Frame
    atoms: Sequence[AtomicGrid]
    reach: float
    smallest_share: float = SMALLEST_SHARE
    description: str = ""

    @property
    def size(self) -> int:
        return sum(len(atom.weights) for atom in self.atoms)

    def moved(self, centres: Floats) -> "Layout":
        """On other centres. The grids keep the axes that they have now."""
        axes = np.eye(3) if self.frame.axes is None else self.frame.axes
        turned = {atom: replace(atom, points=axes @ atom.points) for atom in set(self.atoms)}
        return replace(self, frame=Frame(centres, self.frame.charges, None), atoms=[turned[at] for at in self.atoms])

    def assembled(self, pool: ThreadPool) -> MolecularGrid:
        return MolecularGrid(self.frame, self.atoms, pool, self.reach, self.smallest_share)
