"""Coulomb and exchange matrices from density fitting, by Psi4's formula.

With T = (μν|P), M = (P|Q), and W for T with the operator erf(ωr)/r, the Coulomb matrix comes from T M⁻¹ T. All of the
exchange comes from the symmetric part of T M⁻¹ R, with R = αT + βW. So one build takes two tensors, T F and R F with
M⁻¹ = F Fᵀ, and one triangle of μν in each. A global hybrid needs only the first, and for Coulomb alone T is not fitted.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from .._gaussians.shells import Basis
from .._support.arrays import Floats, aligned
from .._support.threads import ThreadPool, serial_blas
from .half_transform import Neighbours, half_transform, in_tiles
from .metric import Metric
from .pairs import overlapping_pairs
from .tensor import BlockedTensor
from .three_centre import FittingSide, add_integrals

_WIDTH = 16  # Columns of a block. Each row is read twice, and only a narrow block stays in the cache until then.
_ROWS_PER_TASK = 256
_PANEL = 12 * _WIDTH  # Columns in one product with the triangular F.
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
        self._block_bytes = 8 * len(exchange.operators) * self.pairs.rows * _WIDTH
        self.tensor_bytes = self._block_bytes * -(-fitting.size // _WIDTH)
        self.held, self.bytes_needed, self.bytes_on_disk = 0, 0, 0

    def fits_into(self, memory: float, threads: int) -> bool:
        """Hold as many blocks as fit into some bytes. The others go to disk, and each thread reads one at a time."""
        size, fitting, operators = self.basis.size, self.fitting.size, len(self.exchange.operators)
        block, count = self._block_bytes, self.tensor_bytes // self._block_bytes
        building = 8 * operators * (_ROWS_PER_TASK + 64) * (fitting + _PANEL)
        using = 8 * (operators * size * _WIDTH * self._orbitals + 3 * size**2)
        for buffer in (0, block):
            fixed = 8 * (2 * fitting**2 + 10 * self.pairs.rows) + threads * max(building, using + buffer)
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
        shape = len(layout.exchange.operators), layout.pairs.rows, _WIDTH
        self._tensor = BlockedTensor(shape, -(-self._kept // _WIDTH), layout.held, folder)
        # Only the gradient needs the dropped eigenvectors.
        self._dropped = np.zeros((*shape[:2], size - self._kept + (self._kept - size) % _WIDTH))
        pool.map(self._fill, layout.pairs.runs(_ROWS_PER_TASK)[::-1])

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
        shape = len(factors), size, size
        if not self.has_exchange:
            densities = left @ factors.swapaxes(1, 2)
            pairs = densities[:, self.first, self.second] + densities[:, self.second, self.first]
            fit = self._coefficients(0.5 * self.weights * pairs)
            fit = np.pad(fit, ((0, 0), (0, -fit.shape[1] % _WIDTH))).reshape(len(fit), -1, _WIDTH)
            parts = self._on_each_thread(lambda blocks: np.sum([fit[:, n] @ block[0].T for n, block in blocks], axis=0))
            return self._unpacked(np.sum(parts, axis=0)), np.zeros(shape)
        of_left, of_rights, factors = in_tiles(left[None]), in_tiles(factors), factors.reshape(len(factors), left.size)

        def contract(blocks: Iterator[tuple[int, Floats]]) -> tuple[Floats, Floats]:
            coulomb, exchange = np.zeros((len(factors), len(self.first))), np.zeros(shape)
            ours, theirs = self._room(1, left), self._room(0 if rights is None else _TRIALS_AT_ONCE, left)
            product = np.empty((size, size))
            for _, block in blocks:
                (half,) = self._half_transformed(block, of_left, ours)
                coulomb += (factors @ half[0].reshape(left.size, _WIDTH)) @ block[0].T
                if rights is None:
                    exchange[0] += np.matmul(half[0], half[-1].T, out=product)
                    continue
                for start in range(0, len(rights), _TRIALS_AT_ONCE):
                    others = self._half_transformed(block, of_rights[start : start + _TRIALS_AT_ONCE], theirs)
                    for trial, other in enumerate(others, start):
                        for first, second in zip(half, other[::-1], strict=True):
                            exchange[trial] += np.matmul(first, second.T, out=product)
            return coulomb, exchange

        coulomb, exchange = (np.sum(parts, axis=0) for parts in zip(*self._on_each_thread(contract), strict=True))
        if self.layout.exchange.beta:  # Either side may be the fitted one, and Psi4 takes the mean.
            return self._unpacked(coulomb), 0.5 * (exchange + exchange.swapaxes(1, 2) if rights is None else exchange)
        return self._unpacked(coulomb), self.layout.exchange.alpha * exchange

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
                project(block, out[..., number * _WIDTH : min((number + 1) * _WIDTH, self._kept)])

        self._on_each_thread(project_all)
        if self._dropped.size:
            project(self._dropped, out[..., self._kept :])
        return out

    def _fill(self, run: tuple[int, int]) -> None:
        layout, factor = self.layout, self.metric.factor
        (alpha, beta, _), (start, stop) = layout.exchange, layout.pairs.first_row[list(run)]
        integrals = np.zeros((self._tensor.shape[0], stop - start, layout.fitting.size))
        add_integrals(layout.pairs, *run, self.side, layout.exchange.operators, integrals)
        if beta:
            integrals[1] *= beta
            integrals[1] += alpha * integrals[0]
        if self._dropped.size:
            self._dropped[:, start:stop, : self.metric.dropped.shape[1]] = integrals @ self.metric.dropped
        rows = integrals.reshape(-1, integrals.shape[2])
        panel = np.empty((len(rows), _PANEL))
        for first in range(0, self._kept, _PANEL):
            count = min(_PANEL, self._kept - first)
            if self.has_exchange:
                np.matmul(rows[:, first:], factor[first:, first : first + count], out=panel[:, :count])
            else:
                panel[:, :count] = rows[:, first : first + count]
            panel[:, count:] = 0.0
            for column in range(0, count, _WIDTH):
                values = panel.reshape(len(integrals), -1, _PANEL)[..., column : column + _WIDTH]
                self._tensor.write((first + column) // _WIDTH, start, values)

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

    def _room(self, members: int, orbitals: Floats, width: int = _WIDTH) -> Floats:
        return aligned(members, self._tensor.shape[0], *orbitals.shape, width)

    def _half_transformed(self, block: Floats, tiles: Floats, room: Floats) -> Floats:
        """(member, tensor, function, orbital × column)."""
        half_transform(block, self._neighbours, tiles, out := room[: len(tiles)])
        return out.reshape(*out.shape[:3], out.shape[3] * out.shape[4])
