"""A three-index tensor as blocks of fitting functions. The blocks that the memory cannot hold go to a scratch file."""

import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile

import numpy as np

from .._support.arrays import Floats, aligned
from .._support.memory import MIB


class BlockedTensor:
    """`count` blocks of one `shape`, (operator, row, column), of which `held` stay in memory."""

    def __init__(self, shape: tuple[int, int, int], count: int, held: int, folder: str) -> None:
        self.shape, self.count, self._held = shape, count, aligned(min(held, count), *shape)
        self._folder = folder
        if held < count:
            with self._explaining_failure():
                self._file = TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)

    def write(self, block: int, first_row: int, values: Floats) -> None:
        """Store some rows of a block, (operator, row, column). Threads may write different rows at once."""
        if block < len(self._held):
            self._held[block][:, first_row : first_row + values.shape[1]] = values
            return
        for operator, rows in enumerate(values):
            data, place = memoryview(rows.tobytes()), self._place(block, operator, first_row)
            while data:
                with self._explaining_failure():
                    written = os.pwrite(self._file.fileno(), data, place)
                data, place = data[written:], place + written

    def buffer(self) -> Floats:
        """Room for one thread to read a block from the disk into."""
        return aligned(*self.shape) if len(self._held) < self.count else np.empty(0)

    def read(self, block: int, buffer: Floats) -> Floats:
        if block < len(self._held):
            return self._held[block]
        rest, place = buffer.data.cast("B"), self._place(block, 0, 0)
        while rest:
            if not (count := os.preadv(self._file.fileno(), [rest], place)):
                raise OSError("The scratch file of the three-centre integrals has been cut short.")
            rest, place = rest[count:], place + count
        return buffer

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            needed = self._place(self.count, 0, 0) // MIB + 1
            raise OSError(
                f"psi4_lpbevvv: {needed} MiB of three-centre integrals do not fit into memory, and cannot be written "
                f"to the scratch folder {self._folder}: {error.strerror}. Set PSI_SCRATCH to a folder that exists and "
                "has that much room, or give the job more memory."
            ) from error

    def _place(self, block: int, operator: int, row: int) -> int:
        """The offset of a row in the file, in bytes."""
        operators, rows, columns = self.shape
        return self._held.itemsize * (((block - len(self._held)) * operators + operator) * rows + row) * columns
