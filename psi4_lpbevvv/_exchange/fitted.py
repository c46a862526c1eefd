"""Coulomb and exchange matrices from density fitting, by Psi4's formula.

With T = (μν|P), M = (P|Q), and W for T with the operator erf(ωr)/r, the Coulomb matrix comes from T M⁻¹ T. All of the
exchange comes from the symmetric part of T M⁻¹ R, with R = αT + βW. So one build takes two tensors, T F and R F with
M⁻¹ = F Fᵀ, and one triangle of μν in each. A global hybrid needs only the first, and for Coulomb alone T is not fitted.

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
from .product import WIDTH, add_product, as_panels, empty_panels, fill_panels, from_panels
from .tensor import BlockedTensor
from .three_centre import FittingSide, add_integrals

_ROWS_PER_TASK = 256
_BLOCKS_AT_ONCE = 12  # In one product with the triangular F.
_TRIALS_AT_ONCE = 2
Value = TypeVar("Value")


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
        return np.array([0.0, self.omega**-2] if self.beta else [0.0])


class Layout:
    """The small parts of the tensors, and their place within some memory. `orbitals` bounds those of one spin."""

    def __init__(self, basis: Basis, fitting: Basis, exchange: Exchange, threshold: float, orbitals: int) -> None:
        self.basis, self.fitting, self.exchange, self._orbitals = basis, fitting, exchange, orbitals * exchange.exists
        self.pairs = overlapping_pairs(basis, threshold)
        self._block_bytes = 8 * len(exchange.operators) * self.pairs.rows * WIDTH
        self.tensor_bytes = self._block_bytes * -(-fitting.size // WIDTH)
        self.held, self.bytes_needed, self.bytes_on_disk = 0, 0, 0

    def fits_into(self, memory: float, threads: int) -> bool:
        """Hold as many blocks as fit into some bytes. The others go to disk, and each thread reads one at a time."""
        size, fitting, operators = self.basis.size, self.fitting.size, len(self.exchange.operators)
        block, count = self._block_bytes, self.tensor_bytes // self._block_bytes
        building = 8 * (fitting**2 + threads * operators * (_ROWS_PER_TASK + 64) * (fitting + _BLOCKS_AT_ONCE * WIDTH))
        using = 8 * ((operators + 1) * size * WIDTH * self._orbitals + 3 * size**2)
        for buffer in (0, block):
            fixed = 8 * (2 * fitting**2 + 10 * self.pairs.rows) + max(building, threads * (using + buffer))
            self.held = int(min(max(memory - fixed, 0) // block, count)) if buffer else count
            self.bytes_needed = max(fixed + self.held * block, 8 * 4 * fitting**2)
            self.bytes_on_disk = (count - self.held) * block
            if self.bytes_needed <= memory:
                return True
        return False


class FittedIntegrals:
    """The tensors of one molecule. Eigenvalues of M below `condition` times the largest are dropped."""

    keeps_symmetry = True

    def __init__(self, layout: Layout, condition: float, folder: str, pool: ThreadPool) -> None:
        self.layout, self.side, self.pool = layout, FittingSide.of(layout.fitting), pool
        self.metric = Metric(layout.fitting, self.side, condition, pool)
        self.first, self.second, self.weights = layout.pairs.functions()
        self._neighbours = Neighbours.of(layout.basis.size, self.first, self.second, self.weights > 1.0)
        size, self.has_exchange = layout.fitting.size, layout.exchange.exists
        self._kept = self.metric.factor.shape[1] if self.has_exchange else size
        shape = len(layout.exchange.operators), layout.pairs.rows, WIDTH
        self._tensor = BlockedTensor(shape, -(-self._kept // WIDTH), layout.held, folder)
        # Only the gradient needs the dropped eigenvectors.
        self._dropped = np.zeros((*shape[:2], size - self._kept + (self._kept - size) % WIDTH))
        factor = as_panels(self.metric.factor) if self.has_exchange else None
        pool.map(partial(self._fill, factor), layout.pairs.runs(_ROWS_PER_TASK)[::-1])

    def matrices(self, occupied: Floats, changes: Floats) -> tuple[Floats, Floats]:
        """As a `Source` of response."""
        found = [self.of_orbitals(occupied[:, s], changes[:, :, s].swapaxes(0, 1)) for s in range(occupied.shape[1])]
        coulomb, exchange = (np.stack(matrices, axis=1) for matrices in zip(*found, strict=True))
        return coulomb, exchange

    @serial_blas()
    def of_orbitals(self, left: Floats, rights: Floats | None = None) -> tuple[Floats, Floats]:
        """J and the functional's share of K, both (trial, function, function), for the densities left · rightᵀ.

        `left` is (function, orbital) and `rights` is (trial, function, orbital). By default the one right is `left`.
        """
        factors, size = left[None] if rights is None else rights, len(left)
        if not self.has_exchange:
            densities = left @ factors.swapaxes(1, 2)
            pairs = densities[:, self.first, self.second] + densities[:, self.second, self.first]
            fit = self._coefficients(0.5 * self.weights * pairs)
            fit = np.pad(fit, ((0, 0), (0, -fit.shape[1] % WIDTH))).reshape(len(fit), -1, WIDTH)
            parts = self._on_each_thread(lambda blocks: np.sum([fit[:, n] @ block[0].T for n, block in blocks], axis=0))
            return self._unpacked(np.sum(parts, axis=0)), np.zeros((len(factors), size, size))
        of_left, of_rights, factors = in_tiles(left[None]), in_tiles(factors), factors.reshape(len(factors), left.size)

        is_symmetric = rights is None and not self.layout.exchange.beta
        diagonal = np.arange(0, size, WIDTH)
        starts = 0 * diagonal, is_symmetric * diagonal

        def contract(blocks: Iterator[tuple[int, Floats]]) -> tuple[Floats, Floats]:
            coulomb = np.zeros((len(factors), len(self.first)))
            exchange = np.zeros((len(factors), len(diagonal), size, WIDTH))
            ours, theirs = self._room(1, left), self._room(0 if rights is None else _TRIALS_AT_ONCE, left)
            panels = [empty_panels(left.shape[1] * WIDTH, size) for _ in range(1 if rights is None else ours.shape[1])]
            for _, block in blocks:
                (half,) = halves = self._half_transformed(block, of_left, ours)
                coulomb += (factors @ half[0].reshape(left.size, WIDTH)) @ block[0].T
                for tensor, target in zip(half, panels, strict=False):
                    fill_panels(tensor, target)
                for start in range(0, len(factors), _TRIALS_AT_ONCE):
                    if rights is not None:
                        halves = self._half_transformed(block, of_rights[start : start + _TRIALS_AT_ONCE], theirs)
                    for trial, other in enumerate(halves, start):
                        for first, second in zip(other[::-1], panels, strict=False):
                            add_product(first, second, *starts, exchange[trial])
            return coulomb, exchange

        coulomb, exchange = (np.sum(parts, axis=0) for parts in zip(*self._on_each_thread(contract), strict=True))
        exchange = from_panels(exchange, size)
        if is_symmetric:
            exchange = np.where(np.tri(size, dtype=bool), exchange, exchange.swapaxes(1, 2))
        elif rights is None:
            exchange = exchange + exchange.swapaxes(1, 2)
        # With two tensors, either side may be the fitted one, and Psi4 takes the mean.
        share = 0.5 if self.layout.exchange.beta else self.layout.exchange.alpha
        return self._unpacked(coulomb), np.multiply(share, exchange.swapaxes(1, 2), order="C")

    @serial_blas()
    def projections(self, density: Floats, orbitals: list[Floats]) -> Floats:
        """The tensors between the orbitals i ≥ j of each spin, and last their product with a density matrix.

        The result is (tensor, pair of orbitals, column). Its columns are those of F, and then the dropped eigenvectors.
        """
        packed = self.weights * density[self.first, self.second]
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

        def project_all(blocks: Iterator[tuple[int, Floats]]) -> None:
            for number, block in blocks:
                project(block, out[..., number * WIDTH : min((number + 1) * WIDTH, self._kept)])

        self._on_each_thread(project_all)
        if self._dropped.size:
            project(self._dropped, out[..., self._kept :])
        return out

    def _fill(self, factor: Floats | None, run: tuple[int, int]) -> None:
        """The rows of some pairs. The `factor` is F in panels, if the tensors are fitted."""
        layout, size = self.layout, self.layout.fitting.size
        (alpha, beta, _), (start, stop) = layout.exchange, layout.pairs.first_row[list(run)]
        integrals = np.zeros((self._tensor.shape[0], stop - start, size + -size % WIDTH * (factor is None)))
        add_integrals(layout.pairs, *run, self.side, layout.exchange.operators, integrals)
        if beta:
            integrals[1] *= beta
            integrals[1] += alpha * integrals[0]
        if self._dropped.size:
            self._dropped[:, start:stop, : self.metric.dropped.shape[1]] = integrals @ self.metric.dropped
        if factor is None:
            for block in range(self._tensor.count):
                self._tensor.write(block, start, integrals[..., block * WIDTH : (block + 1) * WIDTH])
            return
        rows = integrals.reshape(-1, integrals.shape[2])
        room = empty_panels(len(rows), _BLOCKS_AT_ONCE * WIDTH)
        for first in range(0, len(factor), _BLOCKS_AT_ONCE):
            blocks = np.arange(first, min(first + _BLOCKS_AT_ONCE, len(factor)))
            room.fill(0.0)
            add_product(rows, factor[first : first + len(blocks)], WIDTH * blocks, 0 * blocks, room)
            for block, values in zip(blocks.tolist(), room, strict=False):
                self._tensor.write(block, start, values.reshape(len(integrals), -1, WIDTH))

    def _on_each_thread(self, work: Callable[[Iterator[tuple[int, Floats]]], Value]) -> list[Value]:
        """Each thread's `work` gets its share of the blocks, with their numbers. The sums are then reproducible."""
        tensor, threads = self._tensor, min(self.pool.size, self._tensor.count)

        def run(thread: int) -> Value:
            buffer = tensor.buffer()
            return work((number, tensor.read(number, buffer)) for number in range(thread, tensor.count, threads))

        return self.pool.map(run, range(threads))

    def _charges(self, packed: Floats) -> Floats:
        """The products of densities, (trial, row), with a T that is not fitted."""
        found = self._on_each_thread(lambda blocks: {number: packed @ block[0] for number, block in blocks})
        by_number = {number: part for own in found for number, part in own.items()}
        return np.hstack([by_number[number] for number in range(len(by_number))])[:, : self._kept]

    def _coefficients(self, packed: Floats) -> Floats:
        return (self._charges(packed) @ self.metric.factor) @ self.metric.factor.T

    def _unpacked(self, packed: Floats) -> Floats:
        out = np.zeros((len(packed), *2 * [self.layout.basis.size]))
        out[:, self.first, self.second] = out[:, self.second, self.first] = packed
        return out

    def _room(self, members: int, orbitals: Floats, width: int = WIDTH) -> Floats:
        return aligned(members, self._tensor.shape[0], *orbitals.shape, width)

    def _half_transformed(self, block: Floats, tiles: Floats, room: Floats) -> Floats:
        """(member, tensor, function, orbital × column)."""
        half_transform(block, self._neighbours, tiles, out := room[: len(tiles)])
        return out.reshape(*out.shape[:3], out.shape[3] * out.shape[4])
