"""Starting an SCF from those of the last geometries, in dynamics, an optimisation or a band.

The projectors P of warm_start.py are smooth in the geometry. So is a descriptor d, made of the positions and of the
inverse distances. The guess is Σ c_k P_k, with Σ c_k = 1 and the c_k that bring Σ c_k d_k nearest to the new d. Along
a smooth path that is an extrapolation of high order, and it needs no equal steps.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from ..._support.arrays import Floats
from . import warm_start

_MOST_POINTS = 10
_NEAR = 1.0  # In bohr, for any atom.
_NOISE = 1e-6  # Of a descriptor. It keeps the weights small, which enlarge the errors of the earlier SCFs.

_followed: ContextVar["Trajectory | None"] = ContextVar("trajectory", default=None)


class _Point(NamedTuple):
    system: tuple[object, ...]
    positions: Floats
    projectors: Floats
    counts: tuple[int, int]


class Trajectory:
    def __init__(self) -> None:
        self.points: deque[_Point] = deque(maxlen=_MOST_POINTS)

    @contextmanager
    def followed(self) -> Iterator[None]:
        token = _followed.set(self)
        try:
            yield
        finally:
            _followed.reset(token)

    def add(self, wavefunction: Any) -> None:
        counts, system = (wavefunction.nalpha(), wavefunction.nbeta()), warm_start.system_of(wavefunction)
        self.points.append(_Point(system, _positions(wavefunction), warm_start.projectors_of(wavefunction), counts))


def give_guess(wavefunction: Any, arguments: dict[str, Any]) -> bool:
    """Give a wavefunction a guess from the trajectory that is followed, if that is near. Say whether it was."""
    if (trajectory := _followed.get()) is None or warm_start.keeps_its_own_guess(arguments):
        return False
    system, here = warm_start.system_of(wavefunction), _positions(wavefunction)
    alike = [point for point in trajectory.points if point.system == system]
    if not (points := [point for point in alike if np.abs(point.positions - here).max() < _NEAR]):
        return False
    misses = np.array([_descriptor(point.positions) - _descriptor(here) for point in points])
    lengths = np.linalg.norm(misses, axis=1)
    # The second term stands for what the descriptor lacks, so that a far point counts for less than a near one.
    weights = np.linalg.solve(misses @ misses.T + np.diag(_NOISE**2 + lengths**8), np.ones(len(points)))
    projectors = sum(weight * point.projectors for weight, point in zip(weights / weights.sum(), points, strict=True))
    return warm_start.give_projectors(wavefunction, np.asarray(projectors), points[-1].counts)


def _positions(wavefunction: Any) -> Floats:
    geometry = np.array(wavefunction.molecule().geometry())
    return geometry - geometry.mean(axis=0)  # type: ignore[no-any-return]


def _descriptor(positions: Floats) -> Floats:
    return np.concatenate([0.1 * positions.ravel(), 1.0 / pdist(positions)])
