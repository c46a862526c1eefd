"""A cell with a uniform mesh, and the wave vectors of a real transform on it."""

import math

import numpy as np

from ...._support.arrays import Floats
from ...._support.memory import MIB, available_bytes

_FLATTEST = 1e-6  # The volume, over that of a box with the same edges.
LARGEST_LOSS = 1e-3
"""The share of the kernel that may lie at wave vectors which the mesh cannot hold."""


class CoarseMeshError(ValueError):
    """`step` is the longest that would do, in bohr."""

    step: float


class Lattice:
    """`cell` has one lattice vector a row. The wave vector at index (i, j, k) is the sum of `waves[axis][index]`.

    On an even mesh, the last wave along an axis cannot be told from its negative, and in a slanted cell the two
    differ in length. So it is left out: its `counts` are zero. Those of the last axis are two where a real transform
    holds one wave for itself and its negative.
    """

    def __init__(self, cell: Floats, shape: tuple[int, ...]) -> None:
        self.cell = cell
        self.shape, self.size, self._lengths = shape, math.prod(shape), np.linalg.norm(cell, axis=1)
        self.volume = abs(float(np.linalg.det(cell)))
        if not self.volume > _FLATTEST * self._lengths.prod():
            raise ValueError("The cell is singular: its three lattice vectors, one a row, must span a volume.")
        numbers = [np.fft.fftfreq(size, 1.0 / size) for size in shape[:2]] + [np.arange(shape[2] // 2 + 1.0)]
        reciprocal = 2.0 * np.pi * np.linalg.inv(cell).T
        self.waves: tuple[Floats, ...] = tuple(map(np.outer, numbers, reciprocal))
        self.counts: tuple[Floats, ...] = tuple(
            np.where(2.0 * np.abs(own) < size - 0.5, 1.0, 0.0) for own, size in zip(numbers, shape, strict=True)
        )
        self.counts[2][1:] *= 2.0

    @property
    def step(self) -> float:
        """The longest of the mesh. It holds all waves up to about π/step."""
        return float((self._lengths / self.shape).max())

    def too_coarse(self, step: float) -> CoarseMeshError:
        """The refusal of a mesh whose steps are longer than this."""
        needed = np.maximum(np.ceil(self._lengths / step), self.shape)
        error = CoarseMeshError(
            f"The mesh is too coarse for this kernel: its longest step is {self.step:.3g} bohr, and it may be "
            f"{step:.3g}. Use at least {' x '.join(f'{size:.0f}' for size in needed)} points. The cell must be in bohr."
        )
        error.step = step
        return error

    def require_memory(self, doubles_per_point: int) -> int:
        """The bytes needed, if the machine has them."""
        needed, free = 8 * doubles_per_point * self.size, available_bytes()
        if needed > free:
            raise MemoryError(
                f"This kernel needs {needed / MIB:.0f} MiB on {self.size:,} points, and {free / MIB:.0f} MiB are "
                "free. Use a machine with more memory, a smaller cell, or the coarsest mesh that holds the density."
            )
        return needed


def loss(step: float, mu: Floats | float) -> Floats:
    """The transform of (s + μ)⁻³ at the edge of a mesh's waves, over that at zero."""
    x = np.pi / step * np.sqrt(mu)
    return (1.0 + x) * np.exp(-x)  # type: ignore[no-any-return]
