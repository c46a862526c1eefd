"""How the builds of direct.py share out their memory."""

import math
from typing import NamedTuple

from .batches import expansion_bytes
from .fitted import DOUBLE, TensorLayout
from .lanes import LANES
from .product import WIDTH, panel_count

ROWS_PER_TASK = 240
LEAST_HALVES = 8
"""With fewer, the integrals are computed so often that a host's scratch file is faster."""
_COLUMNS = 144  # Of a batch: sixteen g shells. With fewer, lanes would be idle.
_METRICS = 2  # Arrays of the size of M, beside F and L: two factors in panels.
_MATRICES_PER_THREAD, _MATRICES = 2, 12  # For one thread's K, and for the builds and estimates of an SCF.
_BUILDS, _EXACT = 12, 2  # Of a usual SCF: all, and those that need W.
_MOST_TURNS = 9  # That are tried, so as to keep more of T.


class Room(NamedTuple):
    """A build takes the orbitals in several *turns* if their halves do not fit at once."""

    columns: int  # Of a batch.
    halves: int  # How many orbitals of one tensor are half-transformed at a time.
    kept_blocks: int  # Of T and W.
    bytes_of_halves: int
    bytes_of_blocks: int
    bytes_needed: int

    def kept_share(self, layout: TensorLayout) -> float:
        return min(1.0, self.kept_blocks * WIDTH / (layout.tensors * layout.fitting.size))

    def for_one_pass(self) -> "Room":
        """For projections() alone, which need no halves."""
        return Room(self.columns, 0, 0, 0, 0, self.bytes_needed - self.bytes_of_halves - self.bytes_of_blocks)

    @classmethod
    def within(cls, layout: TensorLayout, memory: float, threads: int) -> "Room":
        """The fastest way within some bytes, or else the leanest."""
        size, fitting, tensors = layout.basis.size, layout.fitting.size, layout.tensors
        fixed = (
            layout.bytes_kept + expansion_bytes(layout.pairs) + DOUBLE * (_METRICS * fitting**2 + _MATRICES * size**2)
        )
        fixed += DOUBLE * threads * (_MATRICES_PER_THREAD * size**2 + 3 * ROWS_PER_TASK * fitting)
        of_block = DOUBLE * layout.pairs.rows * WIDTH
        is_split = LANES * layout.fitting.width(layout.fitting.highest_l) > _COLUMNS
        fixed += of_block * panel_count(_COLUMNS)
        blocks = panel_count(fitting) + layout.fitting.highest_l + (fitting // _COLUMNS if is_split else 0)
        # Beside each half, the threads hold blocks of it, and the halves between the orbitals are fitted.
        of_half = (
            DOUBLE
            * WIDTH
            * (blocks * (size + tensors * layout.orbitals) + (panel_count(_COLUMNS) + 2 * threads) * size)
        )

        def with_halves(halves: int) -> "Room":
            kept = int(max(0, min(tensors * blocks, (memory - fixed - halves * of_half) // of_block)))
            needed = max(fixed + halves * of_half + kept * of_block, layout.bytes_for_metric)
            return cls(_COLUMNS, halves, kept, halves * of_half, kept * of_block, needed)

        def passes(room: Room) -> float:
            """How many tensors an SCF would compute. Coulomb needs two passes over T, so a second turn is free."""
            turns, missing = math.ceil(layout.orbitals / room.halves), 1.0 - min(room.kept_blocks / blocks, 1.0)
            return _BUILDS * missing * max(2, turns) + _EXACT * (tensors - 1) * turns

        most = int(max(tensors, min(tensors * layout.orbitals, max(LEAST_HALVES, (memory - fixed) // of_half))))
        fewer = (math.ceil(layout.orbitals / turns) for turns in range(1, _MOST_TURNS))
        return min(map(with_halves, [most, *(halves for halves in fewer if tensors <= halves < most)]), key=passes)
