"""Dense boxes of mesh nodes that cover only the occupied parts of space."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._support.arrays import Floats, Ints, accumulator
from ..._support.jit import compiled

_MARGIN = 16  # Nodes by which a box grows through splines and halos: what a split costs.
_WORTHWHILE = 0.8


@dataclass(frozen=True, eq=False)
class Box:
    """The nodes from `low` up to, but without, `high`."""

    low: Ints
    high: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.high - self.low).tolist())

    def overlap(self, other: "Box", reach: int = 0) -> "Box":
        """The part of this box within reach of another."""
        return Box(np.maximum(self.low, other.low - reach), np.minimum(self.high, other.high + reach))

    def inside(self, outer: "Box") -> tuple[slice, ...]:
        """Where this box lies in an array on the outer one."""
        return tuple(map(slice, (self.low - outer.low).tolist(), (self.high - outer.low).tolist()))


@dataclass(frozen=True, eq=False)
class Patch:
    """Values, (x, y, z, channel), on a box. Patches may overlap, and their charges then add up."""

    box: Box
    values: Floats

    def slabs(self, count: int) -> list["Patch"]:
        """Views of it, side by side along x."""
        low, high = self.box.low, self.box.high
        edges = (low[0] + (high[0] - low[0]) * np.arange(count + 1) // count).tolist()
        boxes = [Box(np.array([a, *low[1:]]), np.array([b, *high[1:]])) for a, b in pairwise(edges)]
        return [Patch(box, self.values[box.inside(self.box)]) for box in boxes]


def enclosing(boxes: list[Box]) -> Box:
    return Box(np.min([box.low for box in boxes], axis=0), np.max([box.high for box in boxes], axis=0))


def merged(patches: list[Patch], box: Box) -> Patch:
    """The sum of those parts of some patches that lie in a box."""
    if len(patches) == 1 and patches[0].box.shape == box.shape:
        return patches[0]
    values = accumulator(*box.shape, patches[0].values.shape[-1])
    for patch in patches:
        common = patch.box.overlap(box)
        values[common.inside(box)] += patch.values[common.inside(patch.box)]
    return Patch(box, values)


def tighter_axes(points: Floats) -> Floats | None:
    """Principal axes of the points, (3, point), if a box along them is much smaller: for a slanted chain or sheet."""
    sample = points[:, :: 1 + points.shape[1] // 2000]
    if sample.shape[1] < 2:
        return None
    axes: Floats = np.linalg.eigh(np.cov(sample))[1]
    volumes = [np.prod(4.0 * frame.std(axis=1) + _MARGIN) for frame in (axes.T @ sample, sample)]
    return axes if volumes[0] < 0.6 * volumes[1] else None


def clusters(cells: Ints, members: Ints, longest: int) -> list[tuple[Ints, Box]]:
    """Split some of the cells, (3, point), into groups with compact bounding boxes, none beyond `longest`."""
    done, pending = [], [(members, _bounds(cells, members))]
    while pending:
        members, bounds = pending.pop()
        sides = bounds[1] - bounds[0]
        if sides.max() > longest // 2:
            axis = int(sides.argmax())
            parts = _halves(cells[axis], members, int(bounds[:, axis].sum()) // 2)
            halves = [(part, _bounds(cells, part)) for part in parts]
            if sides.max() > longest or sum(_cost(half) for _, half in halves) < _WORTHWHILE * _cost(bounds):
                pending += halves
                continue
        done.append((members, Box(*bounds)))
    return done


def _cost(bounds: Ints) -> float:
    return float(np.prod(bounds[1] - bounds[0] + float(_MARGIN)))


@compiled
def _bounds(cells: Ints, members: Ints) -> Ints:
    out = np.empty((2, 3), dtype=np.int64)
    for axis in range(3):
        low = high = cells[axis, members[0]]
        for k in range(len(members)):
            low, high = min(low, cells[axis, members[k]]), max(high, cells[axis, members[k]])
        out[0, axis], out[1, axis] = low, high + 1
    return out


@compiled
def _halves(coordinate: Ints, members: Ints, middle: int) -> tuple[Ints, Ints]:
    out = np.empty_like(members)
    front, back = 0, len(members) - 1
    for member in members:  # Writing to both ends avoids a branch that cannot be predicted.
        out[front] = out[back] = member
        below = coordinate[member] < middle
        front, back = front + below, back - (not below)
    return out[:front], out[front:]
