"""What the summations have in common: weighted sources in, potentials out."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._support.arrays import Floats, Ints


@dataclass(frozen=True)
class Forces:
    """Derivatives of E6 at fixed sources: in the points, (3, point), and in the nuclei, (atom, 3), if any."""

    points: Floats
    nuclei: Floats | None = None


class Summation(Protocol):
    """The double sum over a fixed set of points. `fields` is (field, point), and zero at empty points."""

    def potentials(self, weights: Floats, fields: Floats) -> Floats:
        """P, (field, point), such that δE6 = Σ weights · P · δfields."""

    def forces(self, weights: Floats, fields: Floats) -> Forces:
        """The explicit dependence of E6 on the geometry."""

    def parts(self) -> Floats:
        """The r⁻⁶, r⁻⁸ and r⁻¹⁰ parts of the last E6 of a separable kernel."""


def occupied(fields: Floats) -> Ints:
    """The points that have any density."""
    return np.flatnonzero(fields[0] > 0.0)
