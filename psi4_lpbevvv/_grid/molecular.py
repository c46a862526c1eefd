"""A molecular grid made of atomic ones, and how it follows the nuclei."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._support.arrays import Floats
from .._support.threads import Team
from . import partition
from .blocks import blocked

_SMALLEST_SHARE = 1e-7
_DEGENERACY = 0.01  # Of the largest second moment of charge.


@dataclass(frozen=True, eq=False)
class AtomicGrid:
    """Points around the origin, (3, point), their weights, and the relative size of the atom's Becke cell."""

    points: Floats
    weights: Floats
    size: float


class MolecularGrid:
    """Atomic grids on `centres`, turned by `axes`, whose columns are the principal axes of the `charges`.

    Points deep inside another atom's cell are dropped, unless the grid is to be `whole`.
    """

    def __init__(
        self, centres: Floats, charges: Floats, axes: Floats, atoms: Sequence[AtomicGrid], team: Team,
        whole: bool = False,
    ) -> None:  # fmt: skip
        self._centres, self._charges, self._axes, self._team = centres, charges, axes, team
        self._adjustments = partition.size_adjustments(np.array([atom.size for atom in atoms]))
        owners = np.repeat(np.arange(len(atoms)), [len(atom.weights) for atom in atoms])
        points = np.hstack([axes @ atom.points + at[:, None] for atom, at in zip(atoms, centres, strict=True)])
        shares = partition.shares(points, owners, centres, self._adjustments, team)
        weights = shares * np.concatenate([atom.weights for atom in atoms])
        kept = np.flatnonzero(shares > (0.0 if whole else _SMALLEST_SHARE))
        self.grid, order = blocked(points.take(kept, axis=1), weights[kept])
        self._owners = owners[kept[order]]

    def response(self, on_points: Floats, on_weights: Floats) -> Floats:
        """Turn derivatives of the energy in the points and in the weights into one in the nuclei, (atom, 3)."""
        points, owners = self.grid.points, self._owners
        through_shares, gradient = partition.forces(
            points, owners, self._centres, self._adjustments, on_weights * self.grid.weights, self._team
        )
        on_points = on_points + through_shares
        for axis in range(3):
            gradient[:, axis] += np.bincount(owners, on_points[axis], len(gradient))
        return gradient + self._turning((points - self._centres[owners].T) @ on_points.T)

    def _turning(self, moment: Floats) -> Floats:
        """The response of the axes, from Σ (point − its atom) ⊗ ∂E/∂point.

        Axes i and j turn by δI_ij/(I_j − I_i). Where the two moments meet, the axes jump and have no derivative,
        so the response fades out. It is of the size of the grid's error.
        """
        arms = (self._centres - np.average(self._centres, axis=0, weights=self._charges)) @ self._axes
        moments = self._charges @ arms**2
        gaps = moments[None, :] - moments[:, None]
        inverse_gaps = gaps**3 / (gaps**4 + (_DEGENERACY * moments.max()) ** 4 + 1e-100)
        turning = (self._axes.T @ moment.T @ self._axes) * inverse_gaps
        return (self._charges[:, None] * arms) @ (turning + turning.T) @ self._axes.T  # type: ignore[no-any-return]
