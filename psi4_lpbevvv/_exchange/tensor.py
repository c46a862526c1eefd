"""A three-index tensor as blocks of fitting functions. The blocks that the memory cannot hold go to a scratch file."""

import os
import weakref
from collections.abc import Iterator
from tempfile import TemporaryFile

import numpy as np

from .._support.arrays import Floats, aligned


class BlockedTensor:
    """`count` blocks of one `shape`, (operator, row, column), of which `held` stay in memory."""

    def __init__(self, shape: tuple[int, int, int], count: int, held: int, folder: str | None) -> None:
        self.shape, self.count, self._held = shape, count, aligned(min(held, count), *shape)
        if held < count:
            self._file = TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)

    def write(self, block: int, first_row: int, values: Floats) -> None:
        """Some rows of a block, (operator, row, column). Threads may write different rows at once."""
        if block < len(self._held):
            self._held[block][:, first_row : first_row + values.shape[1]] = values
            return
        for operator, rows in enumerate(values):
            data, place = memoryview(rows.tobytes()), self._place(block, operator, first_row)
            while data:
                written = os.pwrite(self._file.fileno(), data, place)
                data, place = data[written:], place + written

    def blocks(self, numbers: range) -> Iterator[Floats]:
        """One from the file is overwritten by the next."""
        buffer = aligned(*self.shape) if len(self._held) < self.count else np.empty(0)
        for block in numbers:
            yield self._held[block] if block < len(self._held) else self._read(block, buffer)

    def _read(self, block: int, buffer: Floats) -> Floats:
        rest, place = buffer.data.cast("B"), self._place(block, 0, 0)
        while rest:
            if not (count := os.preadv(self._file.fileno(), [rest], place)):
                raise OSError("The scratch file of the three-centre integrals has been cut short.")
            rest, place = rest[count:], place + count
        return buffer

    def _place(self, block: int, operator: int, row: int) -> int:
        operators, rows, columns = self.shape
        return 8 * (((block - len(self._held)) * operators + operator) * rows + row) * columns
