"""A contribution's share of the nuclear Hessian: its curvature along straight paths of the nuclei and the density.

A *direction* is 3 · atom + axis. Any after those, such as an electric field's, move no nucleus. Orbitals are
(spin, function, orbital), filled up with zeros. Their changes χ, and an operator times them, have the direction before.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats

Advance = Callable[[float], object]
"""It is told each fraction of a stage that has been done."""


class Path(NamedTuple):
    """In direction x, the density matrix of a spin with the occupation n changes by n (χˣ Cᵀ + C χˣᵀ)."""

    occupied: Floats
    changes: Floats
    overlap_slopes: Floats  # Sˣ C

    def traces(self, applied: Floats) -> Floats:
        """tr Vˣ Dʸ, (x, y), for symmetric operators V that have been applied to the occupied orbitals."""
        products = applied.reshape(len(applied), -1) @ self.changes.reshape(len(self.changes), -1).T
        return 4.0 / len(self.occupied) * products  # type: ignore[no-any-return]


class Share:
    """The first two methods only steer the equations. Their errors reach the Hessian in second order."""

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        """The derivatives of the Fock matrix along the path, times the occupied orbitals. They may be rough."""
        raise NotImplementedError

    def response(self, changes: Floats) -> Floats:
        """The same with the nuclei at rest. It may be rough, and by default it is left out."""
        return np.zeros(changes.shape)

    def curvature(self, path: Path, advance: Advance) -> Floats:
        """The exact second derivatives of the energy along the path, (direction of an atom, direction)."""
        raise NotImplementedError


class AnalyticShare(Share):
    """From exact derivatives at fixed density matrices: the Fock matrix's first and the energy's second.

    curvature = E_(xy) + tr F_(x) Dʸ + tr F_(y) Dˣ + tr Dˣ G[Dʸ]

    Directions that the derivatives lack have none.
    """

    def __init__(self, slopes: Floats, hessian: Floats, response: Callable[[Floats], Floats] | None = None) -> None:
        self._slopes, self._hessian, self._response = slopes, hessian, response

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        out = self.response(path.changes)
        out[: len(self._slopes)] += self._slopes
        return out

    def response(self, changes: Floats) -> Floats:
        return self._response(changes) if self._response else super().response(changes)

    def curvature(self, path: Path, advance: Advance) -> Floats:
        moving, explicit = self._hessian.shape
        out = path.traces(self.fock_slopes(path, advance)[:moving])
        out[:, :explicit] += self._hessian + path.traces(self._slopes)[:, :moving].T
        return out


Displaced = Callable[[Floats, Floats, bool], tuple[Floats, Floats | None]]
"""From the centres, the occupied orbitals, and whether the gradient is wanted, to the Fock matrices and that."""


class DisplacedShare(Share):
    """For any contribution: differences of its own Fock matrix and gradient along the path, with no SCF.

    curvature_xy = ∂ˣ (gradient_y + tr F Dʸ)
    """

    step = 5e-4  # In bohr.

    def __init__(self, centres: Floats, displaced: Displaced, response: Callable[[Floats], Floats] | None) -> None:
        self._centres, self._displaced, self._response = centres, displaced, response

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        out, here = np.zeros(path.changes.shape), self._displaced(self._centres, path.occupied, False)[0]
        for direction in range(self._centres.size):
            out[direction] = (self._along(path, direction, self.step, False)[0] - here) / self.step @ path.occupied
            advance(1.0 / self._centres.size)
        return out

    def response(self, changes: Floats) -> Floats:
        return self._response(changes) if self._response else super().response(changes)

    def curvature(self, path: Path, advance: Advance) -> Floats:
        moving = self._centres.size
        out = np.empty((moving, len(path.changes)))
        for direction in range(moving):
            (fock_ahead, ahead), (fock_behind, behind) = (
                self._along(path, direction, step, True) for step in (self.step, -self.step)
            )
            out[direction] = path.traces(((fock_ahead - fock_behind) @ path.occupied)[None])[0]
            out[direction, :moving] += np.ravel(ahead) - np.ravel(behind)
            advance(1.0 / moving)
        return out / (2.0 * self.step)

    def _along(self, path: Path, direction: int, step: float, with_gradient: bool) -> tuple[Floats, Floats | None]:
        centres = self._centres.copy()
        centres.flat[direction] += step
        return self._displaced(centres, path.occupied + step * path.changes[direction], with_gradient)
