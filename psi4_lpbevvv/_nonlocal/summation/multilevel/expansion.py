"""A kernel as a sum of Gaussians in the distance, and the mesh level on which each of them is smooth.

    kernel = Σ_m exp(−a_m s) f(1)ᵀ C_m f(2)

The f are *channels*, functions of one point, and the exponents a_m are a geometric series. In go the channels and
the couplings C_m. Out come, for each level, the eigenvectors of its C_m that matter, each with its stencil. Most
eigenvalues are negligible, so there are far fewer convolutions than pairs of channels.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...._support.arrays import Floats, Ints
from .channels import Channels
from .splines import gaussian_stencil, mesh_error

_CARE_IN_BATCHES = 10.0  # Each batch drops weak vectors of its own, and their errors add up.
_WIDEST = 0.05  # a·diameter² at which the sum may stop: the r⁻⁶ tail is then right to 2e-5 at the far end.
_SMOOTHNESS = 0.12  # The largest a·spacing² on any level but the finest, for a vector of full strength.


class LevelTerms(NamedTuple):
    """The Gaussians of one level, as one row for each vector: twice Σ C = Vᵀ diag(strengths) V."""

    vectors: Floats
    strengths: Floats
    stencils: Floats  # Centred, and applied along each axis.
    reaches: Ints  # Of the stencils, to either side.


class _Row(NamedTuple):
    """One vector of one Gaussian, on the level where it is applied."""

    depth: int
    vector: Floats
    strength: float
    half_stencil: Floats


@dataclass(frozen=True)
class Resolution:
    """What a tolerance comes to in each step. The factors are measured, against direct sums on molecular grids."""

    stretch: float  # The mesh spacing, divided by the spacing at a tolerance of 1e-7.
    per_level: int  # The number of Gaussians in each factor of four in the exponent.
    smallest_strength: float  # An eigenvector is dropped if it is weaker than this, relative to the strongest.
    stencil_error: float  # The relative error allowed in the stencil of the strongest. Weaker ones may have more.
    largest_error: float = 0.0  # A weak eigenvector moves to a coarser mesh if its relative error stays below this.

    @classmethod
    def of(cls, tolerance: float) -> "Resolution":
        stretch, per_level = (tolerance / 1e-7) ** (1 / 10), math.ceil(-0.55 * math.log10(tolerance))
        return cls(stretch, per_level, 0.1 * tolerance, 0.1 * tolerance)

    @property
    def step(self) -> float:
        """In ln a. The exponent number m is exp(m · step)."""
        return math.log(4.0) / self.per_level


class Scales(NamedTuple):
    """The spacing of the finest mesh, the exponent at which the kernel peaks, and the largest that it needs."""

    spacing: float
    strongest: float
    narrowest: float


class Expansion:
    """`coupling(m)` is C_m, for the channels of all the sets side by side."""

    def __init__(
        self, sets: list[Channels], coupling: Callable[[int], Floats], scales: Scales, resolution: Resolution
    ) -> None:
        self.sets, self.spacing = sets, scales.spacing
        self._coupling, self._scales, self._resolution = cache(coupling), scales, resolution
        self._peak = np.linalg.norm(coupling(self._index(scales.strongest)), 2) / scales.strongest**1.5
        # If this is one batch of a larger expansion: its channels, and a mask of the couplings that it counts.
        self._selection: tuple[Ints, Floats] | None = None
        self._terms: dict[int, list[LevelTerms]] = {}
        self._batches: dict[int, list[Expansion]] = {}
        self._eigenpairs = cache(lambda m: np.linalg.eigh(self._coupling(m)))

    @property
    def width(self) -> int:
        return sum(channels.width for channels in self.sets)

    def levels(self, diameter: float) -> list[LevelTerms]:
        """The terms of each level, finest first, for points that lie within this diameter."""
        last = self._index(min(_WIDEST / diameter**2, 1e-3 * self._scales.strongest))
        if last not in self._terms:
            deepest = max(1, self._depth(last + 1, 1.0))
            rows = [row for m in range(self._index(self._scales.narrowest), last, -1) for row in self._rows(m)]
            self._terms[last] = [self._stacked([r for r in rows if r.depth == depth]) for depth in range(deepest + 1)]
        return self._terms[last]

    def batches(self, width: int) -> list["Expansion"]:
        """Expansions that add up to this one, each with at most this many channels, or with the fewest possible."""
        if width not in self._batches:
            self._batches[width] = self._split(width)
        return self._batches[width]

    def _split(self, width: int) -> list["Expansion"]:
        """The channels are put into groups, and each pair of groups is a batch, so every coupling is in one."""
        pieces = [piece for channels in self.sets for piece in channels.split()]
        if self.width <= width or len(pieces) <= 2:
            return [self]
        size = max(1, width // (2 * pieces[0].width))
        groups = [pieces[first : first + size] for first in range(0, len(pieces), size)]
        group_of = np.arange(self.width) // (size * pieces[0].width)
        batches = []
        for first, second in combinations(range(len(groups)), 2):
            chosen = np.flatnonzero((group_of == first) | (group_of == second))
            rows, columns = group_of[chosen, None], group_of[chosen]
            # A group's coupling with itself goes with the first batch that has the group.
            counted = (rows != columns) | ((first == 0) & ((rows == second) | (second == 1)))
            batch = copy.copy(self)
            batch.sets, batch._selection, batch._terms = groups[first] + groups[second], (chosen, counted), {}
            batches.append(batch)
        return batches

    def _index(self, exponent: float) -> int:
        return math.floor(math.log(exponent) / self._resolution.step)

    def _depth(self, m: int, importance: float) -> int:
        """The coarsest level that will do for a vector of a Gaussian. The weaker the vector, the coarser."""
        usual = mesh_error(_SMOOTHNESS * self._resolution.stretch**2)
        allowed = max(usual, min(usual / importance, self._resolution.largest_error))
        depth, narrowness = 0, math.exp(m * self._resolution.step) * self.spacing**2
        while mesh_error(4.0 ** (depth + 1) * narrowness) <= allowed:
            depth += 1
        return depth

    def _rows(self, m: int) -> Iterator[_Row]:
        """The vectors of one Gaussian that matter."""
        exponent, coupling = math.exp(m * self._resolution.step), self._coupling(m)
        strengths, vectors = self._eigenpairs(m)
        largest = np.abs(strengths).max()
        if self._selection:
            chosen, counted = self._selection
            strengths, vectors = np.linalg.eigh(coupling[np.ix_(chosen, chosen)] * counted)
        # A narrow Gaussian counts by its share of the kernel's integral. A wide one has the tail to itself.
        share = 1.0 if exponent < self._scales.strongest else min(1.0, largest / exponent**1.5 / self._peak)
        usual = self._depth(m, 1.0)
        for strength, vector in zip(strengths, vectors.T, strict=True):
            importance = min(1.0, share * abs(strength) / largest * (_CARE_IN_BATCHES if self._selection else 1.0))
            if importance <= self._resolution.smallest_strength:
                continue
            depth = usual or min(self._depth(m, importance), 1)  # Only the finest level is worth leaving.
            narrowness = exponent * (self.spacing * 2**depth) ** 2
            yield _Row(
                depth, vector, 2.0 * strength, gaussian_stencil(narrowness, self._resolution.stencil_error / importance)
            )

    def _stacked(self, rows: list[_Row]) -> LevelTerms:
        reaches = np.array([len(row.half_stencil) - 1 for row in rows], dtype=np.int64)
        middle = reaches.max(initial=0)
        stencils = np.zeros((len(rows), 2 * middle + 1))
        for stencil, row, reach in zip(stencils, rows, reaches, strict=True):
            stencil[middle : middle + reach + 1] = stencil[middle - reach : middle + 1][::-1] = row.half_stencil
        vectors = np.array([row.vector for row in rows]).reshape(len(rows), self.width)
        return LevelTerms(vectors, np.array([row.strength for row in rows]), stencils, reaches)
