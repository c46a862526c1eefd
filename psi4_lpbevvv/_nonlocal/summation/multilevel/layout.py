"""The size of a sum, before it takes any memory.

In go the boxes of cells that hold points. Out come the patches of every level, the bytes that the meshes will
take, and a measure of the time. If the meshes of all channels do not fit, it says how many do at once.
That lets a job choose its algorithm, or be refused, before anything large is allocated.
"""

import numpy as np

from ...._support.arrays import Ints
from ...._support.simd import SHORT_VECTOR
from .expansion import Expansion
from .patches import MARGIN, coarser_level, finest_level

_ROWS = 48  # Mixing more eigenvectors at once would take more memory and be no faster.


class MeshLayout:
    def __init__(self, expansion: Expansion, cells: Ints, threads: int) -> None:
        self._threads, self._width = threads, expansion.width
        self.levels = [finest_level(cells)]
        finest, extent = self.levels[0], np.ptp(self.levels[0].boxes.reshape(-1, 3), axis=0)
        self.diameter = expansion.spacing * float(np.linalg.norm(extent))
        self._terms = expansion.levels(self.diameter)
        for _ in self._terms[1:]:
            self.levels.append(coarser_level(self.levels[-1]))
        reach = int(self._terms[0].reaches.max(initial=0))
        self._halo = int(np.minimum(finest.shapes + 2 * reach, extent).prod(axis=1).max())
        most_rows = min(
            max(min(_ROWS, 2 * self._width), 3 * threads), max(len(terms.strengths) for terms in self._terms)
        )
        fewest = min(self._width, 2 * SHORT_VECTOR)
        widths = sorted({self._width, *range(fewest, self._width, fewest)}, reverse=True)
        rows = sorted({max(1, most_rows // share) for share in (1, 2, 4)}, reverse=True)
        # Pairs of (channels, eigenvectors) to hold at once, from the fastest to the leanest.
        self._choices = [(width, count) for width in widths for count in rows] + [(fewest, 1)]

    @property
    def most_bytes(self) -> int:
        """What the fastest way takes."""
        return self.bytes_needed(*self._choices[0])

    @property
    def least_bytes(self) -> int:
        return self.bytes_needed(*self._choices[-1])

    def fitting(self, memory: float) -> tuple[int, int]:
        """The most channels, and rows of vectors, that fit into some bytes; or the fewest that will do."""
        return next((choice for choice in self._choices if self.bytes_needed(*choice) <= memory), self._choices[-1])

    def bytes_needed(self, width: int, rows: int) -> int:
        """Charges and potentials of some channels, some rows of vectors, and the threads' work on one row each."""
        nodes, patches = [level.nodes for level in self.levels], len(self.levels[0].boxes)
        vectors = rows * max(nodes) * min(patches, 2)
        return 8 * (width * (max(nodes) + sum(nodes)) + vectors + 3 * self._halo * min(self._threads, rows * patches))

    def node_passes(self) -> float:
        """A measure of the time: vectors times nodes, with an allowance for the halos and for the search for them."""
        return sum(
            len(terms.strengths) * (float((level.shapes + MARGIN / 2).prod(axis=1).sum()) + len(level.boxes) ** 2 / 4)
            for terms, level in zip(self._terms, self.levels, strict=True)
        )
