"""Coulomb and exchange from the fitted tensors A and B. The symbols are those of fitted.py.

To fit them costs as much as several builds, and each build is then as cheap as an exact one can be.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from .._support.arrays import Floats, aligned
from .._support.progress import progress
from .._support.threads import ThreadPool, serial_blas
from .fitted import DOUBLE, FittedIntegrals, OrbitalPairs, TensorLayout
from .half_transform import Tiles
from .product import WIDTH, RightFactor, SumOfProducts, mirrored, panel_count
from .tensor import BlockedTensor
from .three_centre import FittingSide, add_integrals

_ROWS_PER_TASK, _EXTRA_ROWS = 256, 64  # A task ends with a whole pair of shells.
_TRIALS_AT_ONCE = 2
_MATRICES_PER_THREAD = 3  # The sums for J and K.


def block_bytes(layout: TensorLayout) -> int:
    return DOUBLE * layout.tensors * layout.pairs.rows * WIDTH


def tensor_bytes(layout: TensorLayout) -> int:
    return block_bytes(layout) * panel_count(layout.fitting.size)


def bytes_needed(layout: TensorLayout, threads: int, on_disk: int = 0) -> int:
    """With so many blocks in a scratch file, each thread reads one at a time."""
    size, fitting = layout.basis.size, layout.fitting.size
    to_fill = fitting**2 + threads * 2 * layout.tensors * (_ROWS_PER_TASK + _EXTRA_ROWS) * fitting
    # A guess from atoms fills their open shells, which have about three more orbitals for two atoms.
    orbitals = min(layout.orbitals + 3 * len(layout.basis.centres) // 2, size)
    halves = (layout.tensors + 1) * size * WIDTH * orbitals  # A_C once more, in panels.
    working = DOUBLE * max(to_fill, threads * (halves + _MATRICES_PER_THREAD * size**2))
    held = tensor_bytes(layout) - (on_disk - threads if on_disk else 0) * block_bytes(layout)
    return max(layout.bytes_kept + held + working, layout.bytes_for_metric)


def blocks_on_disk(layout: TensorLayout, threads: int, memory: float) -> int:
    """The fewest that leave the rest within some bytes, or else all."""
    count = panel_count(layout.fitting.size)
    return next((n for n in range(count) if bytes_needed(layout, threads, n) <= memory), count)


class StoredIntegrals(FittedIntegrals):
    """For a functional with exact exchange. So many blocks are `on_disk`, in a `folder`."""

    def __init__(
        self, layout: TensorLayout, condition: float, pool: ThreadPool, on_disk: int = 0, folder: str | None = None
    ) -> None:
        super().__init__(layout, FittingSide.of(layout.fitting), np.arange(layout.fitting.size), condition, pool)
        (size, kept), shape = self.metric.factor.shape, (layout.tensors, layout.pairs.rows)
        self._tensor = BlockedTensor((*shape, WIDTH), panel_count(kept), panel_count(size) - on_disk, folder)
        self.bytes_in_use = bytes_needed(layout, pool.size, on_disk)
        self._dropped = np.zeros((*shape, WIDTH * panel_count(size - kept)))  # Only the gradient needs these.
        with progress("three-centre integrals") as advance:
            pool.map(
                partial(self._fill, RightFactor(self.metric.factor), advance), layout.pairs.runs(_ROWS_PER_TASK)[::-1]
            )

    @serial_blas()
    def of_orbitals(self, left: Floats, rights: Floats | None = None) -> tuple[Floats, Floats]:
        return self._of_one_set(left) if rights is None else self._of_two_sets(left, rights)

    def _of_one_set(self, orbitals: Floats) -> tuple[Floats, Floats]:
        """J and K for the density C Cᵀ.

        J = A (Cᵀ A_C), summed over μ and i
        K = α A_C A_Cᵀ                    for a global hybrid
        K = ½ (B_C A_Cᵀ + A_C B_Cᵀ)       with range separation
        """
        (alpha, beta, _), (size, count) = self.layout.exchange, orbitals.shape
        tiles, flat = Tiles.of(orbitals[None]), orbitals.reshape(1, orbitals.size)

        def contract(blocks: Iterator[Floats]) -> tuple[Floats, Floats]:
            coulomb, products = np.zeros((1, len(self.first))), SumOfProducts(1, (size, count * WIDTH))
            room = self._room(1, orbitals)
            for block in blocks:
                (half,) = self._half_transformed(block, tiles, room)
                coulomb += (flat @ half[0].reshape(orbitals.size, WIDTH)) @ block[0].T
                products.take_right(half[0])
                products.add(half[-1], lower_triangle=not beta)
            return coulomb, products.matrices()

        coulomb, product = self._summed(contract)
        if beta:
            return coulomb, np.multiply(0.5, product + product.swapaxes(1, 2), order="C")
        return coulomb, np.multiply(alpha, mirrored(product), order="C")

    def _of_two_sets(self, left: Floats, rights: Floats) -> tuple[Floats, Floats]:
        """J and K for the density C Xᵀ, with C = left and each X of the rights.

        J = A (Xᵀ A_C), summed over μ and i
        Kᵀ = α A_X A_Cᵀ                   for a global hybrid
        Kᵀ = ½ (B_X A_Cᵀ + A_X B_Cᵀ)      with range separation: either side may be R, and Psi4 takes the mean
        """
        (alpha, beta, _), (trials, size, count) = self.layout.exchange, rights.shape
        left_tiles, right_tiles, flat = Tiles.of(left[None]), Tiles.of(rights), rights.reshape(trials, left.size)

        def contract(blocks: Iterator[Floats]) -> tuple[Floats, Floats]:
            coulomb = np.zeros((trials, len(self.first)))
            left_room, right_room = self._room(1, left), self._room(_TRIALS_AT_ONCE, left)
            by_tensor = [SumOfProducts(trials, (size, count * WIDTH))]
            by_tensor += [by_tensor[0].with_another_right()] if beta else []
            for block in blocks:
                (of_left,) = self._half_transformed(block, left_tiles, left_room)
                coulomb += (flat @ of_left[0].reshape(left.size, WIDTH)) @ block[0].T
                for products, half in zip(by_tensor, of_left, strict=True):
                    products.take_right(half)
                for start in range(0, trials, _TRIALS_AT_ONCE):
                    halves = self._half_transformed(
                        block, right_tiles.members(start, start + _TRIALS_AT_ONCE), right_room
                    )
                    for trial, of_right in enumerate(halves, start):
                        for products, partner in zip(by_tensor, of_right[::-1], strict=True):
                            products.add(partner, trial)
            return coulomb, by_tensor[0].matrices()

        coulomb, product = self._summed(contract)
        return coulomb, np.multiply(0.5 if beta else alpha, product.swapaxes(1, 2), order="C")

    @serial_blas()
    def projections(self, density: Floats, pairs: Sequence[OrbitalPairs]) -> Floats:
        packed, (size, kept) = self._packed(density), self.metric.factor.shape
        out = np.empty((self.layout.tensors, 1 + sum(len(own.members[0]) for own in pairs), size))

        def project(block: Floats, target: Floats) -> None:
            target[:] = self._projected(block, packed, pairs)[..., : target.shape[2]]

        def project_share(numbers: range) -> None:
            for n, block in zip(numbers, self._tensor.blocks(numbers), strict=True):
                project(block, out[..., n * WIDTH : min((n + 1) * WIDTH, kept)])

        self.pool.map(project_share, self._shares(self._tensor.count))
        if self._dropped.size:
            project(self._dropped, out[..., kept:])
        return out

    def _fill(self, factor: RightFactor, advance: Callable[[float], object], run: tuple[int, int]) -> None:
        """Store A = T F, and with range separation B = R F, for a range of pairs."""
        layout = self.layout
        (alpha, beta, _), (start, stop) = layout.exchange, layout.pairs.first_row[list(run)]
        integrals = np.zeros((layout.tensors, stop - start, layout.fitting.size))
        add_integrals(layout.pairs, *run, self.side, layout.exchange.operators, integrals)
        if beta:  # R = αT + βW takes the place of W.
            integrals[1] *= beta
            integrals[1] += alpha * integrals[0]
        if self._dropped.size:
            self._dropped[:, start:stop, : self.metric.dropped.shape[1]] = integrals @ self.metric.dropped
        fitted = factor.in_panels(integrals.reshape(-1, layout.fitting.size))
        for block, values in enumerate(fitted):
            self._tensor.write(block, start, values.reshape(layout.tensors, -1, WIDTH))
        advance((stop - start) / layout.pairs.rows)

    def _summed(self, contract: Callable[[Iterator[Floats]], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """J and a product, both (trial, function, function)."""
        of_threads = self.pool.map(contract, map(self._tensor.blocks, self._shares(self._tensor.count)))
        coulomb, product = (np.sum(parts, axis=0) for parts in zip(*of_threads, strict=True))
        return self._unpacked(coulomb), product

    def _room(self, members: int, orbitals: Floats) -> Floats:
        return aligned(members, self.layout.tensors, *orbitals.shape, WIDTH)
