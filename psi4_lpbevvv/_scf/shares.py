"""A contribution's share of the nuclear Hessian: its curvature along straight paths of the nuclei and the density.

A *direction* is 3 · atom + axis. Any after those, such as an electric field's, move no nucleus. Orbitals are
(spin, function, orbital), filled up with zeros. Their changes χ, and an operator times them, have the direction before.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats

_STEP = 2e-4  # In bohr.
Advance = Callable[[float], object]
"""It is told each fraction of a stage that has been done."""


class Path(NamedTuple):
    """In direction x, the density matrix of a spin with the occupation n changes by n (χˣ Cᵀ + C χˣᵀ)."""

    occupied: Floats
    changes: Floats
    overlap_slopes: Floats  # Sˣ C

    @classmethod
    def of_nuclei(cls, centres: Floats, occupied: Floats) -> "Path":
        """The one on which the density matrices stay as they are. It has no slopes of the overlap."""
        nothing = np.zeros((centres.size, *occupied.shape))
        return cls(occupied, nothing, nothing)

    def displaced(self, centres: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """The centres and the occupied orbitals after a short step in each direction."""
        return centres + steps[: centres.size].reshape(-1, 3), self.occupied + np.tensordot(steps, self.changes, 1)

    def traces(self, applied: Floats) -> Floats:
        """tr Vˣ Dʸ, (x, y), for symmetric operators V that have been applied to the occupied orbitals."""
        products = applied.reshape(len(applied), -1) @ self.changes.reshape(len(self.changes), -1).T
        return 4.0 / len(self.occupied) * products  # type: ignore[no-any-return]


class Share:
    """All but curvature() only steer the equations. Their errors reach the Hessian in second order."""

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        """The derivatives of the Fock matrix along the path, times the occupied orbitals. They may be rough."""
        raise NotImplementedError

    def response(self, changes: Floats) -> Floats:
        """The same with the nuclei at rest. It may be rough, and by default it is left out."""
        return np.zeros(changes.shape)

    def error_of_response(self, changes: Floats) -> Floats:
        """What response() leaves out, for a few changes. By default, nothing."""
        return np.zeros(changes.shape)

    def correction(self, path: Path, advance: Advance) -> Floats:
        """What fock_slopes() leaves out of the derivatives along a nearly final path. By default, nothing."""
        return np.zeros(path.changes.shape)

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


class CostlyShare(Share):
    """One whose exact derivatives are taken only once: along the path that the equations give with its rough ones.

    The response takes them from there to the final path, which differs by Δ:

        curvature_xy += tr Fˣ Δʸ + tr Fʸ Δˣ + tr Δˣ G[Δʸ]
    """

    def exact(self, path: Path, advance: Advance) -> tuple[Floats, Floats]:
        """What fock_slopes() estimates, and the curvature."""
        raise NotImplementedError

    def correction(self, path: Path, advance: Advance) -> Floats:
        self._first, (self._slopes, self._curvature) = path, self.exact(path, advance)
        return self._slopes - self.fock_slopes(path, advance)

    def curvature(self, path: Path, advance: Advance) -> Floats:
        rest = path._replace(changes=path.changes - self._first.changes)
        mixed = rest.traces(self._slopes)
        return self._curvature + (mixed + mixed.T + rest.traces(self.response(rest.changes)))[: len(self._curvature)]


Displaced = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""From the centres and the occupied orbitals to the Fock matrices and the gradient."""


class DisplacedShare(CostlyShare):
    """For any contribution: differences of its own Fock matrix and gradient, with no SCF.

    curvature_xy = ∂ˣ (gradient_y + tr F Dʸ)

    A part that is so weak that it hardly changes the path needs no response.
    """

    def __init__(
        self, centres: Floats, occupied: Floats, displaced: Displaced, response: Callable[[Floats], Floats] | None
    ) -> None:
        self._centres, self._occupied, self._displaced, self._response = centres, occupied, displaced, response

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        return self.response(path.changes)

    def response(self, changes: Floats) -> Floats:
        return self._response(changes) if self._response else super().response(changes)

    def error_of_response(self, changes: Floats) -> Floats:
        fock, _ = self._displaced(self._centres, self._occupied)
        moved = np.array([self._displaced(self._centres, self._occupied + _STEP * own)[0] - fock for own in changes])
        return moved.reshape(len(changes), -1, *fock.shape[-2:]) / _STEP @ self._occupied - self.response(changes)

    def exact(self, path: Path, advance: Advance) -> tuple[Floats, Floats]:
        moving = self._centres.size
        slopes, of_gradient = np.empty(path.changes.shape), np.zeros((moving, len(path.changes)))
        for direction, (fock, gradient) in enumerate(self._differences(path, range(moving))):
            slopes[direction], of_gradient[direction, :moving] = fock @ path.occupied, gradient
            advance(1.0 / moving)
        slopes[moving:] = self.fock_slopes(path, advance)[moving:]
        return slopes, of_gradient + path.traces(slopes[:moving])

    def _differences(self, path: Path, directions: Iterable[int]) -> Iterator[tuple[Floats, Floats]]:
        """The derivatives of the Fock matrices and of the gradient, in one direction after another."""
        fock, gradient = self._displaced(self._centres, path.occupied)
        for steps in _STEP * np.eye(len(path.changes))[list(directions)]:
            moved_fock, moved_gradient = self._displaced(*path.displaced(self._centres, steps))
            yield (moved_fock - fock) / _STEP, (moved_gradient - gradient).ravel() / _STEP
