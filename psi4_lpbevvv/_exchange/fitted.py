"""Coulomb and exchange matrices from density fitting, by Psi4's formula.

With T = (μν|P), M = (P|Q), and W for T with the operator erf(ωr)/r, the Coulomb matrix comes from T M⁻¹ T. All of the
exchange comes from the symmetric part of T M⁻¹ R, with R = αT + βW. With M⁻¹ = F Fᵀ, the tensors that are stored,
each with one triangle of μν, are

    range-separated hybrid    A = T F and B = R F
    global hybrid             A
    no exact exchange         T

A subscript names orbitals on one side of a tensor: A_C[μ, iP] = Σ_ν A[μν, P] C[ν, i].

A block of the tensors has only WIDTH columns, since each row is read twice and must stay in the cache until then.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._gaussians.shells import Basis
from .._support.arrays import Floats, aligned
from .._support.threads import ThreadPool, serial_blas
from .half_transform import Neighbours, half_transform, in_tiles
from .metric import Metric
from .pairs import overlapping_pairs
from .product import WIDTH, add_panel_product, as_panels, empty_panels, fill_panels, from_panels, panel_count
from .tensor import BlockedTensor
from .three_centre import FittingSide, add_integrals

_ROWS_PER_TASK = 256
_BLOCKS_AT_ONCE = 12  # In one product with the triangular F.
_TRIALS_AT_ONCE = 2
_DOUBLE = 8  # Bytes.
_EXTRA_ROWS = 64  # A task ends with a whole pair of shells.
_NUMBERS_PER_ROW = 10  # In the lists of pairs and of neighbours.
_MATRICES_PER_THREAD = 3  # The sums for J and K.
_METRICS_KEPT, _METRICS_TO_DIAGONALISE = 2, 4  # Arrays of the size of M.
Value = TypeVar("Value")
Blocks = Iterator[tuple[int, Floats]]
"""One thread's blocks, each (tensor, row, column), with their numbers."""


class Exchange(NamedTuple):
    """A functional's shares of full-range and of long-range exact exchange, and its range separation."""

    alpha: float
    beta: float
    omega: float

    @property
    def exists(self) -> bool:
        return bool(self.alpha or self.beta)

    @property
    def operators(self) -> Floats:
        """1/ω² for the operator of each tensor."""
        return np.array([0.0, self.omega**-2] if self.beta else [0.0])


class TensorLayout:
    """The sizes of the tensors, and their split between memory and disk. `orbitals` bounds those of one spin."""

    def __init__(self, basis: Basis, fitting: Basis, exchange: Exchange, threshold: float, orbitals: int) -> None:
        self.basis, self.fitting, self.exchange = basis, fitting, exchange
        self.pairs = overlapping_pairs(basis, threshold)
        self._orbitals = orbitals if exchange.exists else 0
        self._blocks = panel_count(fitting.size)
        self._block_bytes = _DOUBLE * len(exchange.operators) * self.pairs.rows * WIDTH
        self.tensor_bytes = self._blocks * self._block_bytes
        self.held, self.bytes_needed, self.bytes_on_disk = 0, 0, 0

    def fits_into(self, memory: float, threads: int) -> bool:
        """Hold as many blocks as fit into some bytes. The others go to disk, and each thread reads one at a time."""
        self.held, working = self._blocks, self.working_bytes(threads)
        if working + self.tensor_bytes > memory:
            working = self.working_bytes(threads, buffer=self._block_bytes)
            self.held = int(max(memory - working, 0) // self._block_bytes)
        for_metric = _DOUBLE * _METRICS_TO_DIAGONALISE * self.fitting.size**2
        self.bytes_needed = max(working + self.held * self._block_bytes, for_metric)
        self.bytes_on_disk = (self._blocks - self.held) * self._block_bytes
        return self.bytes_needed <= memory

    def working_bytes(self, threads: int, buffer: int = 0) -> int:
        """The memory beside the held blocks, if each thread has a `buffer` of so many bytes to read into."""
        size, fitting, tensors = self.basis.size, self.fitting.size, len(self.exchange.operators)
        always = _DOUBLE * (_METRICS_KEPT * fitting**2 + _NUMBERS_PER_ROW * self.pairs.rows)
        rows_of_task = tensors * (_ROWS_PER_TASK + _EXTRA_ROWS) * (fitting + _BLOCKS_AT_ONCE * WIDTH)
        to_fill = _DOUBLE * (fitting**2 + threads * rows_of_task)  # The first is F in panels.
        halves = (tensors + 1) * size * WIDTH * self._orbitals  # A_C once more, in panels.
        to_contract = threads * (_DOUBLE * (halves + _MATRICES_PER_THREAD * size**2) + buffer)
        return always + max(to_fill, to_contract)


class FittedIntegrals:
    """The tensors of one molecule. Eigenvalues of M below `condition` times the largest are dropped."""

    keeps_symmetry = True

    def __init__(self, layout: TensorLayout, condition: float, folder: str, pool: ThreadPool) -> None:
        self.layout, self.side, self.pool = layout, FittingSide.of(layout.fitting), pool
        self.metric = Metric(layout.fitting, self.side, condition, pool)
        self.first, self.second, self.multiplicities = layout.pairs.functions()
        self._neighbours = Neighbours.of(layout.basis.size, self.first, self.second, self.multiplicities > 1.0)
        size, self.has_exchange = layout.fitting.size, layout.exchange.exists
        self._kept = self.metric.factor.shape[1] if self.has_exchange else size
        tensors, rows = len(layout.exchange.operators), layout.pairs.rows
        self._tensor = BlockedTensor((tensors, rows, WIDTH), panel_count(self._kept), layout.held, folder)
        # Only the gradient needs the dropped eigenvectors.
        self._dropped = np.zeros((tensors, rows, WIDTH * panel_count(size - self._kept)))
        fill = partial(self._fill_fitted, as_panels(self.metric.factor)) if self.has_exchange else self._fill_plain
        pool.map(fill, layout.pairs.runs(_ROWS_PER_TASK)[::-1])

    def matrices(self, occupied: Floats, changes: Floats) -> tuple[Floats, Floats]:
        """J and K, (trial, spin, function, function), for the changes of the occupied orbitals in a response.

        `occupied` is (function, spin, orbital), and `changes` is (function, trial, spin, orbital).
        """
        found = [self.of_orbitals(occupied[:, s], changes[:, :, s].swapaxes(0, 1)) for s in range(occupied.shape[1])]
        coulomb, exchange = (np.stack(matrices, axis=1) for matrices in zip(*found, strict=True))
        return coulomb, exchange

    @serial_blas()
    def of_orbitals(self, left: Floats, rights: Floats | None = None) -> tuple[Floats, Floats]:
        """J and the functional's share of K, both (trial, function, function), for the densities left · rightᵀ.

        `left` is (function, orbital) and `rights` is (trial, function, orbital). By default the one right is `left`.
        """
        if not self.has_exchange:
            coulomb = self._coulomb_alone(left, left[None] if rights is None else rights)
            return coulomb, np.zeros(coulomb.shape)
        return self._of_one_set(left) if rights is None else self._of_two_sets(left, rights)

    def _coulomb_alone(self, left: Floats, rights: Floats) -> Floats:
        """J = T F Fᵀ (Tᵀ D), for each D = left · rightᵀ."""
        densities = left @ rights.swapaxes(1, 2)
        symmetric = 0.5 * (densities[:, self.first, self.second] + densities[:, self.second, self.first])
        fit = (self._charges(self.multiplicities * symmetric) @ self.metric.factor) @ self.metric.factor.T
        panels = as_panels(fit)
        parts = self._on_each_thread(lambda blocks: np.sum([panels[n] @ block[0].T for n, block in blocks], axis=0))
        return self._unpacked(np.sum(parts, axis=0))

    def _of_one_set(self, orbitals: Floats) -> tuple[Floats, Floats]:
        """J and K for the density C Cᵀ.

        J = A (Cᵀ A_C), summed over μ and i
        K = α A_C A_Cᵀ                    for a global hybrid
        K = ½ (B_C A_Cᵀ + A_C B_Cᵀ)       with range separation
        """
        (alpha, beta, _), size = self.layout.exchange, len(orbitals)
        tiles, flat = in_tiles(orbitals[None]), orbitals.reshape(1, orbitals.size)
        diagonal, from_start = np.arange(0, size, WIDTH), np.zeros(panel_count(size), dtype=int)

        def contract(blocks: Blocks) -> tuple[Floats, Floats]:
            coulomb, product = np.zeros((1, len(self.first))), np.zeros((1, panel_count(size), size, WIDTH))
            room, a_transposed = self._room(1, orbitals), empty_panels(orbitals.shape[1] * WIDTH, size)
            for _, block in blocks:
                (half,) = self._half_transformed(block, tiles, room)
                coulomb += (flat @ half[0].reshape(orbitals.size, WIDTH)) @ block[0].T
                fill_panels(half[0], a_transposed)
                if beta:  # B_C A_Cᵀ
                    add_panel_product(half[1], a_transposed, from_start, from_start, product[0])
                else:  # The lower triangle of A_C A_Cᵀ
                    add_panel_product(half[0], a_transposed, from_start, diagonal, product[0])
            return coulomb, product

        coulomb, product = self._summed(contract)
        if beta:
            return coulomb, np.multiply(0.5, product + product.swapaxes(1, 2), order="C")
        mirrored = np.where(np.tri(size, dtype=bool), product, product.swapaxes(1, 2))
        return coulomb, np.multiply(alpha, mirrored, order="C")

    def _of_two_sets(self, left: Floats, rights: Floats) -> tuple[Floats, Floats]:
        """J and K for the density C Xᵀ, with C = left and each X of the rights.

        J = A (Xᵀ A_C), summed over μ and i
        Kᵀ = α A_X A_Cᵀ                   for a global hybrid
        Kᵀ = ½ (B_X A_Cᵀ + A_X B_Cᵀ)      with range separation: either side may be R, and Psi4 takes the mean
        """
        (alpha, beta, _), size, trials = self.layout.exchange, len(left), len(rights)
        left_tiles, right_tiles, flat = in_tiles(left[None]), in_tiles(rights), rights.reshape(trials, left.size)
        from_start = np.zeros(panel_count(size), dtype=int)

        def contract(blocks: Blocks) -> tuple[Floats, Floats]:
            coulomb, product = np.zeros((trials, len(self.first))), np.zeros((trials, panel_count(size), size, WIDTH))
            left_room, right_room = self._room(1, left), self._room(_TRIALS_AT_ONCE, left)
            transposed = [empty_panels(left.shape[1] * WIDTH, size) for _ in self.layout.exchange.operators]
            for _, block in blocks:
                (of_left,) = self._half_transformed(block, left_tiles, left_room)
                coulomb += (flat @ of_left[0].reshape(left.size, WIDTH)) @ block[0].T
                for half, panels in zip(of_left, transposed, strict=True):
                    fill_panels(half, panels)
                for start in range(0, trials, _TRIALS_AT_ONCE):
                    halves = self._half_transformed(block, right_tiles[start : start + _TRIALS_AT_ONCE], right_room)
                    for trial, of_right in enumerate(halves, start):
                        if beta:  # B_X A_Cᵀ + A_X B_Cᵀ
                            add_panel_product(of_right[1], transposed[0], from_start, from_start, product[trial])
                            add_panel_product(of_right[0], transposed[1], from_start, from_start, product[trial])
                        else:  # A_X A_Cᵀ
                            add_panel_product(of_right[0], transposed[0], from_start, from_start, product[trial])
            return coulomb, product

        coulomb, product = self._summed(contract)
        return coulomb, np.multiply(0.5 if beta else alpha, product.swapaxes(1, 2), order="C")

    @serial_blas()
    def projections(self, density: Floats, orbitals: list[Floats]) -> Floats:
        """The tensors between the orbitals i ≥ j of each spin, and last their product with a density matrix.

        The result is (tensor, pair of orbitals, column). Its columns are those of F, and then the dropped eigenvectors.
        """
        packed = self.multiplicities * density[self.first, self.second]
        if not self.has_exchange:
            charges = self._charges(packed[None])
            return np.hstack([charges @ self.metric.factor, charges @ self.metric.dropped])[None]
        triangles = [np.tril_indices(own.shape[1]) for own in orbitals]
        out = np.empty((self._tensor.shape[0], 1 + sum(len(i) for i, _ in triangles), self.layout.fitting.size))

        def project(block: Floats, target: Floats) -> None:
            parts = []
            for own, (i, j) in zip(orbitals, triangles, strict=True):
                (half,) = self._half_transformed(block, in_tiles(own[None]), self._room(1, own, block.shape[2]))
                parts.append((own.T @ half).reshape(len(block), own.shape[1], own.shape[1], block.shape[2])[:, i, j])
            coulomb = np.broadcast_to(packed @ block[0], (len(block), 1, block.shape[2]))
            target[:] = np.concatenate([*parts, coulomb], axis=1)[..., : target.shape[2]]

        def project_all(blocks: Blocks) -> None:
            for number, block in blocks:
                project(block, out[..., number * WIDTH : min((number + 1) * WIDTH, self._kept)])

        self._on_each_thread(project_all)
        if self._dropped.size:
            project(self._dropped, out[..., self._kept :])
        return out

    def _fill_plain(self, run: tuple[int, int]) -> None:
        """Store T for a range of pairs."""
        start, stop = self.layout.pairs.first_row[list(run)]
        integrals = np.zeros((1, stop - start, self._tensor.count * WIDTH))
        add_integrals(self.layout.pairs, *run, self.side, self.layout.exchange.operators, integrals)
        for block in range(self._tensor.count):
            self._tensor.write(block, start, integrals[..., block * WIDTH : (block + 1) * WIDTH])

    def _fill_fitted(self, factor: Floats, run: tuple[int, int]) -> None:
        """Store A = T F, and with range separation B = R F, for a range of pairs. `factor` is F in panels."""
        layout, tensors = self.layout, self._tensor.shape[0]
        (alpha, beta, _), (start, stop) = layout.exchange, layout.pairs.first_row[list(run)]
        integrals = np.zeros((tensors, stop - start, layout.fitting.size))
        add_integrals(layout.pairs, *run, self.side, layout.exchange.operators, integrals)
        if beta:  # R = αT + βW takes the place of W.
            integrals[1] *= beta
            integrals[1] += alpha * integrals[0]
        if self._dropped.size:
            self._dropped[:, start:stop, : self.metric.dropped.shape[1]] = integrals @ self.metric.dropped
        rows = integrals.reshape(-1, layout.fitting.size)
        room = empty_panels(len(rows), _BLOCKS_AT_ONCE * WIDTH)
        for first in range(0, len(factor), _BLOCKS_AT_ONCE):
            blocks = np.arange(first, min(first + _BLOCKS_AT_ONCE, len(factor)))
            diagonal, from_start = WIDTH * blocks, np.zeros_like(blocks)  # F is zero above its diagonal.
            room.fill(0.0)
            add_panel_product(rows, factor[first : first + len(blocks)], diagonal, from_start, room)
            for block in blocks.tolist():
                self._tensor.write(block, start, room[block - first].reshape(tensors, -1, WIDTH))

    def _on_each_thread(self, work: Callable[[Blocks], Value]) -> list[Value]:
        """Give each thread's `work` a fixed share of the blocks, so that sums are reproducible."""
        tensor, threads = self._tensor, min(self.pool.size, self._tensor.count)

        def run(thread: int) -> Value:
            buffer = tensor.buffer()
            return work((number, tensor.read(number, buffer)) for number in range(thread, tensor.count, threads))

        return self.pool.map(run, range(threads))

    def _summed(self, contract: Callable[[Blocks], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """The sums over all threads of J by rows and of a product in panels, both as (trial, function, function)."""
        coulomb, product = (np.sum(parts, axis=0) for parts in zip(*self._on_each_thread(contract), strict=True))
        return self._unpacked(coulomb), from_panels(product, self.layout.basis.size)

    def _charges(self, packed: Floats) -> Floats:
        """Tᵀ D, (trial, fitting function), for densities as (trial, row), where T itself is stored."""
        found = self._on_each_thread(lambda blocks: {number: packed @ block[0] for number, block in blocks})
        by_number = {number: part for own in found for number, part in own.items()}
        return np.hstack([by_number[number] for number in range(len(by_number))])[:, : self._kept]

    def _unpacked(self, packed: Floats) -> Floats:
        out = np.zeros((len(packed), self.layout.basis.size, self.layout.basis.size))
        out[:, self.first, self.second] = out[:, self.second, self.first] = packed
        return out

    def _room(self, members: int, orbitals: Floats, width: int = WIDTH) -> Floats:
        return aligned(members, self._tensor.shape[0], *orbitals.shape, width)

    def _half_transformed(self, block: Floats, tiles: Floats, room: Floats) -> Floats:
        """A block of A_C and B_C for each set of orbitals C, (set, tensor, function, orbital × column), in `room`."""
        out = room[: len(tiles)]
        half_transform(block, self._neighbours, tiles, out)
        return out.reshape(*out.shape[:3], out.shape[3] * out.shape[4])
