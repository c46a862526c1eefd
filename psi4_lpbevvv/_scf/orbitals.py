"""Rotations of occupied into virtual orbitals.

A rotation is a row of *amplitudes*: for each spin in turn, every (occupied, virtual) pair of orbitals.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats, Ints


class Subset(NamedTuple):
    """The occupied or the virtual orbitals of one spin, irrep after irrep."""

    coefficients: Floats  # (function, orbital)
    fock: Floats  # (orbital, orbital)
    irreps: Ints
    by_energy: Ints  # The orbitals in the order of a host's matrices of one block.


class Orbitals:
    """The occupied and the virtual ones of each spin, with the `irreps` and the `gaps` ε_a − ε_i of their pairs."""

    def __init__(self, subsets: Sequence[tuple[Subset, Subset]], irrep_count: int) -> None:
        self.subsets, self.irrep_count = subsets, irrep_count
        self.irreps = np.concatenate([(o.irreps[:, None] ^ v.irreps).ravel() for o, v in self.subsets])
        self.gaps = np.concatenate([(np.diag(v.fock) - np.diag(o.fock)[:, None]).ravel() for o, v in self.subsets])
        most = max(len(occupied.irreps) for occupied, _ in self.subsets)
        self.occupied = np.zeros((len(subsets[0][0].coefficients), len(self.subsets), most))
        """(function, spin, orbital). Zeros fill up the spin that has fewer."""
        for spin, (occupied, _) in enumerate(self.subsets):
            self.occupied[:, spin, : len(occupied.irreps)] = occupied.coefficients

    def by_spin(self, amplitudes: Any) -> list[Any]:
        """For each spin, (trial, occupied, virtual)."""
        shapes = [(len(occupied.irreps), len(virtual.irreps)) for occupied, virtual in self.subsets]
        parts = np.split(amplitudes, np.cumsum([rows * columns for rows, columns in shapes])[:-1], axis=1)
        return [part.reshape(len(amplitudes), *shape) for part, shape in zip(parts, shapes, strict=True)]

    def changes(self, amplitudes: Floats) -> Floats:
        """The change C_virtual xᵀ of the occupied orbitals, (function, trial, spin, orbital)."""
        out = np.zeros((len(self.occupied), len(amplitudes), *self.occupied.shape[1:]))
        for spin, (x, (_, virtual)) in enumerate(zip(self.by_spin(amplitudes), self.subsets, strict=True)):
            out[:, :, spin, : x.shape[1]] = np.tensordot(virtual.coefficients, x, (1, 2))
        return out

    def on_occupied(self, operators: Floats) -> Floats:
        """Operators, (trial, spin or 1, function, function), applied to the occupied orbitals. Shaped as changes()."""
        return (operators @ self.occupied.swapaxes(0, 1)).transpose(2, 0, 1, 3)

    def projected(self, applied: Floats) -> Floats:
        """The transpose of changes(). After on_occupied(), it gives the (virtual, occupied) part of operators."""
        parts = [
            np.tensordot(applied[:, :, spin, : len(occupied.irreps)], virtual.coefficients, (0, 0))
            for spin, (occupied, virtual) in enumerate(self.subsets)
        ]
        return _joined(parts)

    def fock_product(self, amplitudes: Floats) -> Floats:
        """x F_virtual − F_occupied x."""
        pairs = zip(self.by_spin(amplitudes), self.subsets, strict=True)
        return _joined([x @ virtual.fock - occupied.fock @ x for x, (occupied, virtual) in pairs])


def _joined(parts: Sequence[Floats]) -> Floats:
    return np.concatenate([part.reshape(len(part), part[0].size) for part in parts], axis=1)
