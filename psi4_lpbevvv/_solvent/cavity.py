"""The cavity: Gaussian charges on a sphere round each atom, which fade out inside the other spheres.

The form is that of Lange and Herbert, J. Chem. Phys. 133, 244111 (2010). Point k of a sphere of radius R has the
Lebedev weight w_k, and carries a Gaussian with the exponent ζ_k², where ζ_k = 4.905/(R √w_k). Its switch is

    F_k = Π_B h((|s_k − r_B| − R_in,B)/R_sw,B)        h(x) = x³ (10 − 15x + 6x²) between 0 and 1

over the other atoms B, with R_sw = R √(14/n) for n points, and R_in = R − R_sw [½ + R/R_sw − √((R/R_sw)² − 1/28)].
"""

import math
from copy import copy

import numpy as np
from scipy.integrate import lebedev_rule

from .._support.arrays import Floats

POINTS_OF_A_SPHERE = 302
_LEBEDEV_ORDER = 29
_ZETA = 4.90498088169  # With this factor, so many points give Born's energy.
_FAINTEST_POINT = 1e-12  # Of w F. A point's charge is in proportion to its F.


class Cavity:
    """The spheres with some `radii` round some `centres`, (atom, 3). An atom of radius zero has none.

    Each point has a place in `points`, (point, 3), an atom in `owners`, and its ζ and F in `zetas` and `switches`.
    """

    def __init__(self, centres: Floats, radii: Floats) -> None:
        self.centres, self._radii, self._spheres = centres, radii, np.flatnonzero(radii).tolist()
        directions, of_sphere = lebedev_rule(_LEBEDEV_ORDER)
        owners, weights = np.repeat(self._spheres, POINTS_OF_A_SPHERE), np.tile(of_sphere, len(self._spheres))
        self.points = centres[owners] + radii[owners, None] * np.tile(directions.T, (len(self._spheres), 1))
        self.owners = owners
        switches = self._switches()
        kept = weights * switches > _FAINTEST_POINT
        self.points, self.owners, self.switches = self.points[kept], owners[kept], switches[kept]
        self.zetas = _ZETA / (radii[self.owners] * np.sqrt(weights[kept]))
        self.area = float((weights[kept] * self.switches) @ radii[self.owners] ** 2)

    def moved(self, centres: Floats) -> "Cavity":
        """The same points, on centres that have moved by far less than the faintest point lies outside a sphere."""
        out = copy(self)
        out.centres, out.points = centres, self.points + (centres - self.centres)[self.owners]
        out.switches = out._switches()
        return out

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def self_energies(self) -> Floats:
        """S_kk = ζ_k √(2/π) / F_k. It grows without bound as a point fades, so that its charge goes to zero."""
        return self.zetas * math.sqrt(2.0 / math.pi) / self.switches  # type: ignore[no-any-return]

    def gradient_of_switches(self, factors: Floats) -> Floats:
        """Σ_k factors_k ∂ln F_k/∂r, (atom, 3). A point moves with its own atom."""
        out = np.zeros(self.centres.shape)
        for atom in self._spheres:
            x, thickness = self._depths(atom)
            fading = np.flatnonzero(x < 1.0)
            x, arms = x[fading], self.points[fading] - self.centres[atom]
            slopes = 30.0 * (1.0 - x) ** 2 / (x * (10.0 - 15.0 * x + 6.0 * x**2))  # h'/h
            forces = (factors[fading] * slopes / (thickness * np.linalg.norm(arms, axis=1)))[:, None] * arms
            np.add.at(out, self.owners[fading], forces)
            out[atom] -= forces.sum(axis=0)
        return out

    def _switches(self) -> Floats:
        out = np.ones(len(self.owners))
        for atom in self._spheres:
            x = self._depths(atom)[0]
            out *= x**3 * (10.0 - 15.0 * x + 6.0 * x**2)
        return out

    def _depths(self, atom: int) -> tuple[Floats, float]:
        """The argument of h for each point in one atom's sphere, which is 1 for its own points, and its R_sw."""
        ratio = math.sqrt(POINTS_OF_A_SPHERE / 14.0)  # R/R_sw
        thickness = self._radii[atom] / ratio
        inner = self._radii[atom] - thickness * (0.5 + ratio - math.sqrt(ratio**2 - 1.0 / 28.0))
        x = np.clip((np.linalg.norm(self.points - self.centres[atom], axis=1) - inner) / thickness, 0.0, 1.0)
        x[self.owners == atom] = 1.0
        return x, thickness
