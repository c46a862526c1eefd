"""Coulomb and exchange matrices from density fitting, by Psi4's formula.

With T = (μν|P), M = (P|Q), and W for T with the operator erf(ωr)/r, the Coulomb matrix comes from T M⁻¹ T. All of the
exchange comes from the symmetric part of T M⁻¹ R, with R = αT + βW. So one build takes two tensors, T F and R F with
M⁻¹ = F Fᵀ, and one triangle of μν in each. A global hybrid needs only the first, and for Coulomb alone T is not fitted.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._gaussians.shells import Basis
from .._support.arrays import Floats, Ints, scratch
from .._support.jit import compiled
from .._support.threads import ThreadPool, serial_blas
from .metric import Metric
from .pairs import Pairs, overlapping_pairs
from .tensor import BlockedTensor
from .three_centre import FittingSide, add_integrals

_WIDTHS = (64, 32, 16)  # Of a block. A narrower one needs less memory, and is slower.
_ROWS_PER_TASK = 256
_PANEL = 192  # Columns in one product with the triangular F.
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
        self._column_bytes = 8 * len(exchange.operators) * self.pairs.rows
        self.width, self.held, self.bytes_needed, self.bytes_on_disk = _WIDTHS[0], 0, 0, 0

    @property
    def tensor_bytes(self) -> int:
        return self._column_bytes * self.fitting.size

    def fits_into(self, memory: float, threads: int) -> bool:
        """Choose the fastest way that fits into some bytes, if any does."""
        size, fitting, operators = self.basis.size, self.fitting.size, len(self.exchange.operators)
        for in_core, widest in [(whole, width) for whole in (True, False) for width in _WIDTHS[not whole :]]:
            count = threads * -(-fitting // (widest * threads))
            self.width = -(-fitting // (8 * count)) * 8
            block, count = self._column_bytes * self.width, -(-fitting // self.width)
            building = 8 * operators * (_ROWS_PER_TASK + 64) * (fitting + _PANEL)
            using = 8 * (operators * size * self.width * self._orbitals + 3 * size**2) + (not in_core) * block
            fixed = 8 * (2 * fitting**2 + 10 * self.pairs.rows) + threads * max(building, using)
            self.held = count if in_core else int(max(memory - fixed, 0) // block)
            self.bytes_needed = max(fixed + self.held * block, 8 * 4 * fitting**2)
            self.bytes_on_disk = max(count - self.held, 0) * block
            if self.bytes_needed <= memory:
                return True
        return False


class _Neighbours(NamedTuple):
    """For each function, from first[function] on: the functions that it overlaps, and the rows of those pairs."""

    first: Ints
    functions: Ints
    rows: Ints
    starts_shell: Ints


class FittedIntegrals:
    """The tensors of one molecule. Eigenvalues of M below `condition` times the largest are dropped."""

    keeps_symmetry = True

    def __init__(self, layout: Layout, condition: float, folder: str, pool: ThreadPool) -> None:
        self.layout, self.side, self.pool = layout, FittingSide.of(layout.fitting), pool
        self.metric = Metric(layout.fitting, self.side, condition, pool)
        self.first, self.second, self.weights = layout.pairs.functions()
        self._neighbours = _neighbours(layout.pairs, self.first, self.second, self.weights > 1.0)
        size, self.has_exchange = layout.fitting.size, layout.exchange.exists
        self._kept = self.metric.factor.shape[1] if self.has_exchange else size
        shape = len(layout.exchange.operators), layout.pairs.rows, layout.width
        self._tensor = BlockedTensor(shape, -(-self._kept // layout.width), layout.held, folder)
        self._dropped = np.empty((*shape[:2], size - self._kept))  # Only the gradient needs them.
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
        densities = left @ factors.swapaxes(1, 2)
        packed = 0.5 * self.weights * (densities[:, self.first, self.second] + densities[:, self.second, self.first])
        if not self.has_exchange:
            fit, width = self._coefficients(packed), self.layout.width
            fit = np.pad(fit, ((0, 0), (0, -fit.shape[1] % width))).reshape(len(fit), -1, width)
            parts = self._on_each_thread(lambda blocks: np.sum([fit[:, n] @ block[0].T for n, block in blocks], axis=0))
            return self._unpacked(np.sum(parts, axis=0)), np.zeros(densities.shape)

        def contract(blocks: Iterator[tuple[int, Floats]]) -> tuple[Floats, Floats]:
            coulomb, exchange, product = np.zeros(packed.shape), np.zeros(densities.shape), np.empty((size, size))
            ours, theirs = self._room(1, left), self._room(0 if rights is None else _TRIALS_AT_ONCE, left)
            for _, block in blocks:
                coulomb += (packed @ block[0]) @ block[0].T
                (half,) = self._half_transformed(block, left[None], ours)
                if rights is None:
                    exchange[0] += np.matmul(half[0], half[-1].T, out=product)
                    continue
                for start in range(0, len(rights), _TRIALS_AT_ONCE):
                    others = self._half_transformed(block, rights[start : start + _TRIALS_AT_ONCE], theirs)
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
        packed, width = self.weights * density[self.first, self.second], self.layout.width
        if not self.has_exchange:
            charges = self._charges(packed[None])
            return np.hstack([charges @ self.metric.factor, charges @ self.metric.dropped])[None]
        triangles = [np.tril_indices(own.shape[1]) for own in orbitals]
        out = np.empty((self._tensor.shape[0], 1 + sum(len(i) for i, _ in triangles), self.layout.fitting.size))

        def project(block: Floats, target: Floats) -> None:
            parts = []
            for own, (i, j) in zip(orbitals, triangles, strict=True):
                (half,) = self._half_transformed(block, own[None], self._room(1, own, block.shape[2]))
                whole = (own.T @ half).reshape(len(block), own.shape[1], block.shape[2], own.shape[1])
                parts.append(whole[:, i, :, j].swapaxes(0, 1))
            coulomb = np.broadcast_to(packed @ block[0], (len(block), 1, block.shape[2]))
            target[:] = np.concatenate([*parts, coulomb], axis=1)[..., : target.shape[2]]

        def project_all(blocks: Iterator[tuple[int, Floats]]) -> None:
            for number, block in blocks:
                project(block, out[..., number * width : min((number + 1) * width, self._kept)])

        self._on_each_thread(project_all)
        if self._dropped.size:
            project(self._dropped, out[..., self._kept :])
        return out

    def _fill(self, run: tuple[int, int]) -> None:
        layout, width, factor = self.layout, self.layout.width, self.metric.factor
        (alpha, beta, _), (start, stop) = layout.exchange, layout.pairs.first_row[list(run)]
        integrals = np.zeros((self._tensor.shape[0], stop - start, layout.fitting.size))
        add_integrals(layout.pairs, *run, self.side, layout.exchange.operators, integrals)
        if beta:
            integrals[1] *= beta
            integrals[1] += alpha * integrals[0]
        if self._dropped.size:
            self._dropped[:, start:stop] = integrals @ self.metric.dropped
        rows, step = integrals.reshape(-1, integrals.shape[2]), width * max(_PANEL // width, 1)
        panel = np.empty((len(rows), step))
        for first in range(0, self._kept, step):
            count = min(step, self._kept - first)
            if self.has_exchange:
                np.matmul(rows[:, first:], factor[first:, first : first + count], out=panel[:, :count])
            else:
                panel[:, :count] = rows[:, first : first + count]
            panel[:, count:] = 0.0
            for column in range(0, count, width):
                values = panel.reshape(len(integrals), -1, step)[..., column : column + width]
                self._tensor.write((first + column) // width, start, values)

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

    def _room(self, members: int, orbitals: Floats, width: int = 0) -> Floats:
        return np.empty((members, self._tensor.shape[0], len(orbitals), width or self.layout.width, orbitals.shape[1]))

    def _half_transformed(self, block: Floats, orbitals: Floats, room: Floats) -> Floats:
        """(member, tensor, function, column × orbital), for orbitals (member, function, orbital)."""
        out = room[: len(orbitals)]
        if out.size:
            _half_transform(block, self._neighbours, np.ascontiguousarray(orbitals), out)
        return out.reshape(*out.shape[:3], out.shape[3] * out.shape[4])


def _neighbours(pairs: Pairs, first: Ints, second: Ints, has_mirror_image: Any) -> _Neighbours:
    owners, others = np.append(first, second[has_mirror_image]), np.append(second, first[has_mirror_image])
    rows, size = np.append(np.arange(len(first)), np.flatnonzero(has_mirror_image)), pairs.shells.first_function[-1]
    order = np.argsort(owners * size + others)
    starts_shell = np.isin(np.arange(size), pairs.shells.first_function).astype(np.int64)
    return _Neighbours(np.searchsorted(owners[order], np.arange(size + 1)), others[order], rows[order], starts_shell)


@compiled
def _half_transform(block: Floats, neighbours: _Neighbours, orbitals: Floats, out: Floats) -> None:
    """out[member, tensor, μ, column, i] = Σ_ν block[tensor, row of μν, column] orbitals[member, ν, i].

    The rows of one μ are first gathered into an array that stays in the cache.
    """
    members, size, count = orbitals.shape
    width = block.shape[2]
    gathered, coefficients = scratch(size * width).reshape(size, width), np.empty(orbitals.shape)
    for function in range(size):
        start, length = neighbours.first[function], neighbours.first[function + 1] - neighbours.first[function]
        for member in range(members * neighbours.starts_shell[function]):
            for n in range(length):
                source, target = orbitals[member, neighbours.functions[start + n]], coefficients[member, n]
                for i in range(count):
                    target[i] = source[i]
        for tensor in range(len(block)):
            for n in range(length):
                row = np.uint64(neighbours.rows[start + n])
                for column in range(width):
                    gathered[n, column] = block[tensor, row, column]
            for member in range(members):
                np.dot(gathered[:length].T, coefficients[member, :length], out[member, tensor, function])
