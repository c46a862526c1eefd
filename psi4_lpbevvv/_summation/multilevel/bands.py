"""A kernel as a sum of Gaussians in the distance, and the mesh level on which each of them is smooth.

    kernel = Σ_m exp(−a_m s) f(1)ᵀ C_m f(2)

The f are *channels*, functions of one point. The sum is the trapezoidal rule, in ln a, for the kernel's Laplace
transform. A *band* is a range of the a_m with one set of channels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._support.arrays import Floats, Ints
from .splines import gaussian_stencil

_WIDEST = 0.05  # a·diameter² at which the sum may stop: the r⁻⁶ tail is then right to 2e-5 at the far end.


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
    """What a tolerance comes to, by the measured errors of each step."""

    tolerance: float

    @property
    def stretch(self) -> float:
        """Of a mesh spacing, against that at a tolerance of 1e-7."""
        return float((self.tolerance / 1e-7) ** (1 / 9))

    @property
    def smoothness(self) -> float:
        """The largest a·spacing² that is moved up to a coarser level."""
        return SMOOTH * self.stretch**2

    @property
    def per_level(self) -> int:
        """Gaussians in each factor of four in a."""
        return math.ceil(-0.55 * math.log10(self.tolerance))


SMOOTH = 0.08


class Band:
    """The Gaussians with exponents in (widest, narrowest], for a finest mesh of the given spacing.

    `transform(a)` is the kernel's Laplace transform, per unit of ln a, as a matrix in the channels. `anchor` is
    an exponent of the rule, so that neighbouring bands share one. `strongest` is where the kernel peaks.
    """

    def __init__(
        self, channels: Channels, transform: Callable[[float], Floats], spacing: float, resolution: Resolution,
        exponents: tuple[float, float], strongest: float,
    ) -> None:  # fmt: skip
        self.channels, self.spacing = channels, spacing
        self._transform, self._resolution = transform, resolution
        self._step = math.log(4.0) / resolution.per_level
        self._strongest, self._peak = strongest, np.linalg.norm(transform(strongest), 2) / strongest**1.5
        self._widest, self._narrowest = exponents
        self._gaussians: dict[tuple[int, int], Gaussian] = {}

    def levels(self, diameter: float) -> list[list[Gaussian]]:
        """The Gaussians of each level, finest first, for points that lie within this diameter."""
        widest = max(self._widest, min(_WIDEST / diameter**2, 1e-3 * self._strongest))
        levels: list[list[Gaussian]] = [[]]
        for m in range(self._index(self._narrowest), self._index(widest), -1):
            while math.exp(m * self._step) * (self.spacing * 2 ** len(levels)) ** 2 <= self._resolution.smoothness:
                levels.append([])
            key = (m, len(levels) - 1)
            if key not in self._gaussians:
                self._gaussians[key] = self._gaussian(math.exp(m * self._step), self.spacing * 2 ** key[1])
            if len(self._gaussians[key].strengths):
                levels[-1].append(self._gaussians[key])
        return levels

    def _index(self, exponent: float) -> int:
        return math.floor(math.log(exponent) / self._step)

    def _gaussian(self, exponent: float, spacing: float) -> Gaussian:
        strengths, vectors = np.linalg.eigh(self._step * self._transform(exponent))
        largest = np.abs(strengths).max()
        # A narrow Gaussian counts by its share of the kernel's integral. A wide one has the tail to itself.
        share = 1.0 if exponent < self._strongest else min(1.0, largest / exponent**1.5 / self._peak)
        negligible = self._resolution.tolerance / max(share, 1e-300)
        kept = np.abs(strengths) > EIG * negligible * largest
        stencil = gaussian_stencil(exponent * spacing**2)
        reach = np.flatnonzero(np.abs(stencil) >= min(1.0, CUT * negligible) * np.abs(stencil).max()).max()
        both_sides = np.concatenate([stencil[reach:0:-1], stencil[: reach + 1]])
        return Gaussian(vectors[:, kept].T.copy(), 2.0 * strengths[kept], both_sides)

EIG=0.1
CUT=0.1
