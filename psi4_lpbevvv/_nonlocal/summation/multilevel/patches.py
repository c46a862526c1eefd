"""Where the meshes have nodes: dense boxes, called patches, that cover only the occupied parts of space.

In go the boxes of cells that hold points. Out come the patches of the finest level, and from those the patches
of each coarser one. One box around everything would grow as N³ for a slanted chain or for distant fragments.
No values are allocated here, so the size of a sum is known before it takes any memory.
"""

from typing import NamedTuple

import numpy as np

from ...._support.arrays import Floats, Ints
from ...._support.jit import compiled
from .splines import ORDER

LONGEST_PATCH = 96
MARGIN = 16  # Nodes by which a box grows through splines and halos: what a split costs.
_WORTHWHILE = 0.8  # A patch is halved if its halves cost less than this share of it.


class Level(NamedTuple):
    """The patches of one mesh. They may overlap, and their charges then add up.

    The values of a level are one array, (node, channel), with patch after patch in the order (x, y, z).
    """

    boxes: Ints  # (patch, low or high, 3): the nodes from low up to, but without, high.
    first_node: Ints  # Of each patch, and then the number of nodes.
    holders: Ints  # For each box that this level was made from, the patch that holds it.

    @property
    def nodes(self) -> int:
        return int(self.first_node[-1])

    @property
    def shapes(self) -> Ints:
        return self.boxes[:, 1] - self.boxes[:, 0]


def finest_level(cells: Ints) -> Level:
    """The patches that the splines of the points in these boxes of cells touch."""
    return _covering(cells + np.array([[0], [ORDER - 1]]))


def coarser_level(level: Level) -> Level:
    """The patches at twice the spacing that can hold a level's charges exactly."""
    low, high = level.boxes[:, 0], level.boxes[:, 1]
    return _covering(np.stack([-((ORDER // 2 - low) // 2), (high - 1 + ORDER // 2) // 2 + 1], axis=1))


def tighter_axes(points: Floats) -> Floats | None:
    """Principal axes of the points, (3, point), if a box along them is much smaller: for a slanted chain or sheet."""
    sample = points[:, :: 1 + points.shape[1] // 2000]
    if sample.shape[1] < 2:
        return None
    axes: Floats = np.linalg.eigh(np.cov(sample))[1]
    volumes = [np.prod(4.0 * frame.std(axis=1) + MARGIN) for frame in (axes.T @ sample, sample)]
    return axes if volumes[0] < 0.6 * volumes[1] else None


def _covering(boxes: Ints) -> Level:
    patches, holders = _patches(np.ascontiguousarray(boxes))
    return Level(patches, np.append(0, np.cumsum((patches[:, 1] - patches[:, 0]).prod(axis=1))), holders)


@compiled
def _patches(boxes: Ints) -> tuple[Ints, Ints]:
    """Start from one patch around all the boxes, and halve those that are too long or mostly empty.

    `boxes` is (box, low or high, 3). The results are the patches, (patch, low or high, 3), and the patch of each box.
    """
    patches, holders, count = np.empty_like(boxes), np.empty(len(boxes), dtype=np.int64), 0
    pending = [np.arange(len(boxes))]
    while pending:
        members = pending.pop()
        patch = _enclosing(boxes, members)
        axis = (patch[1] - patch[0]).argmax()
        side, is_below = patch[1, axis] - patch[0, axis], np.empty(len(members), dtype=np.bool_)
        for i, box in enumerate(members):
            is_below[i] = boxes[box, 0, axis] + boxes[box, 1, axis] < patch[0, axis] + patch[1, axis]
        below, above = members[is_below], members[~is_below]
        if side > 2 * MARGIN and len(below) and len(above):
            halves = _cost(_enclosing(boxes, below)) + _cost(_enclosing(boxes, above))
            if side > LONGEST_PATCH or halves < _WORTHWHILE * _cost(patch):
                pending.append(below)
                pending.append(above)
                continue
        for box in members:
            holders[box] = count
        for axis in range(3):
            patches[count, 0, axis], patches[count, 1, axis] = patch[0, axis], patch[1, axis]
        count += 1
    return patches[:count].copy(), holders


@compiled
def _enclosing(boxes: Ints, members: Ints) -> Ints:
    """The box, (low or high, 3), around some members of `boxes`, (box, low or high, 3)."""
    out = boxes[members[0]].copy()
    for box in members:
        for axis in range(3):
            out[0, axis], out[1, axis] = min(out[0, axis], boxes[box, 0, axis]), max(out[1, axis], boxes[box, 1, axis])
    return out


@compiled
def _cost(box: Ints) -> float:
    """Π (side + MARGIN − ORDER) for a box, (low or high, 3): its nodes together with those of its halo."""
    nodes = 1.0
    for axis in range(3):
        nodes *= box[1, axis] - box[0, axis] + MARGIN - ORDER
    return nodes
