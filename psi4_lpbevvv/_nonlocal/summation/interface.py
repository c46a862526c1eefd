"""What the summations have in common: weighted sources in, potentials out."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..._support.arrays import Floats

CHARGE, KAPPA, OMEGA = range(3)
"""The rows of the fields. CHARGE is vv10's ρ or a separable kernel's η. A separable kernel has no κ or ω."""


class Sources(NamedTuple):
    """What each point brings to the sum. The `fields`, (field, point), are zero at a point without density."""

    weights: Floats
    fields: Floats
    rho: Floats


@dataclass(frozen=True)
class Forces:
    """Derivatives of E6 at fixed sources: in the points, (3, point), and in the nuclei, (atom, 3), if any."""

    points: Floats
    nuclei: Floats | None = None


class Potentials(Protocol):
    """The double sum over a fixed set of points."""

    def potentials(self, sources: Sources) -> Floats:
        """P, (field, point), such that δE6 = Σ weights · P · δfields."""


class Summation(Potentials, Protocol):
    """A molecule's double sum, with derivatives. They refer to the sources of the last call of potentials()."""

    def response(self, changes: Floats) -> Floats:
        """The changes in P for a batch of changes in the fields, both (trial, field, point)."""

    def forces(self) -> Forces:
        """The explicit dependence of E6 on the geometry."""

    def parts(self) -> Floats:
        """The r⁻⁶, r⁻⁸ and r⁻¹⁰ parts of E6 for a separable kernel."""
