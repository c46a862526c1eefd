"""A kernel as a sum of Gaussians in the distance, and the mesh level on which each of them is smooth.

    kernel = Σ_m exp(−a_m s) f(1)ᵀ C_m f(2)

The f are *channels*, functions of one point. The sum is the trapezoidal rule, in ln a, for the kernel's Laplace
transform.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._support.arrays import Floats, Ints
from .splines import gaussian_stencil

_WIDEST = 0.05  # a·diameter² at which the sum may stop: the r⁻⁶ tail is then right to 2e-5 at the far end.
_SMOOTHNESS = 0.12  # The largest a·spacing² on any level but the finest.


class Channels(Protocol):
    """How fields become charges, and the charges' potentials become those of the fields."""

    count: int

    def charges(self, weights: Floats, fields: Floats, members: Ints) -> Floats:
        """weights · f, (member, channel)."""

    def add_potentials(self, potentials: Floats, fields: Floats, members: Ints, out: Floats) -> None:
        """Add Σ potentials · ∂f/∂fields to out, (field, point)."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    """One term on its level: C = Vᵀ diag(strengths) V, and the symmetric stencil that applies along each axis."""

    vectors: Floats
    strengths: Floats
    stencil: Floats

    @property
    def reach(self) -> int:
        return len(self.stencil) // 2


@dataclass(frozen=True)
class Resolution:
    """What a tolerance comes to in each step. The factors are measured, against direct sums on molecular grids."""

    stretch: float  # Of the mesh spacing, against that at a tolerance of 1e-7.
    per_level: int  # Gaussians in each factor of four in a.
    smallest_strength: float  # Both relative to the largest, for a Gaussian that has its full share.
    smallest_entry: float

    @classmethod
    def of(cls, tolerance: float) -> "Resolution":
        stretch, per_level = (tolerance / 1e-7) ** (1 / 10), math.ceil(-0.55 * math.log10(tolerance))
        return cls(stretch, per_level, 0.1 * tolerance, 0.1 * tolerance)


class Expansion:
    """The Gaussians of a kernel, from the exponent `narrowest` down, for a mesh of `spacing` times the stretch.

    `transform(a)` is the kernel's Laplace transform, per unit of ln a, as a matrix in the channels. It peaks
    near the exponent `strongest`.
    """

    def __init__(
        self, channels: Channels, transform: Callable[[float], Floats], spacing: float, resolution: Resolution,
        strongest: float, narrowest: float,
    ) -> None:  # fmt: skip
        self.channels, self.spacing = channels, spacing * resolution.stretch
        self._transform, self._resolution = transform, resolution
        self._strongest, self._narrowest = strongest, narrowest
        self._step = math.log(4.0) / resolution.per_level
        self._peak = self._step * np.linalg.norm(transform(strongest), 2) / strongest**1.5
        self._gaussians: dict[int, Gaussian] = {}

    def levels(self, diameter: float) -> list[list[Gaussian]]:
        """The Gaussians of each level, finest first, for points that lie within this diameter."""
        widest = min(_WIDEST / diameter**2, 1e-3 * self._strongest)
        smoothness = _SMOOTHNESS * self._resolution.stretch**2
        levels: list[list[Gaussian]] = [[]]
        for m in range(self._index(self._narrowest), self._index(widest), -1):
            exponent = math.exp(m * self._step)
            while exponent * (self.spacing * 2 ** len(levels)) ** 2 <= smoothness:
                levels.append([])
            if m not in self._gaussians:
                self._gaussians[m] = self._gaussian(exponent, self.spacing * 2 ** (len(levels) - 1))
            if len(self._gaussians[m].strengths):
                levels[-1].append(self._gaussians[m])
        return levels

    def _index(self, exponent: float) -> int:
        return math.floor(math.log(exponent) / self._step)

    def _gaussian(self, exponent: float, spacing: float) -> Gaussian:
        strengths, vectors = np.linalg.eigh(self._step * self._transform(exponent))
        largest = np.abs(strengths).max()
        # A narrow Gaussian counts by its share of the kernel's integral. A wide one has the tail to itself.
        share = 1.0 if exponent < self._strongest else min(1.0, largest / exponent**1.5 / self._peak)
        kept = share * np.abs(strengths) > self._resolution.smallest_strength * largest
        stencil = gaussian_stencil(exponent * spacing**2)
        large = share * np.abs(stencil) >= self._resolution.smallest_entry * np.abs(stencil).max()
        reach = np.flatnonzero(large).max(initial=0)
        both_sides = np.concatenate([stencil[reach:0:-1], stencil[: reach + 1]])
        return Gaussian(vectors[:, kept].T.copy(), 2.0 * strengths[kept], both_sides)
