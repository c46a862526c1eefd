"""The unfitted tensors T and W, in batches of columns. Those that the memory cannot keep are computed at each use.

The columns are the fitting functions in the order of their lanes, so that the integrals go straight into the blocks.
Columns of zeros fill up the last block of a batch.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._gaussians.hermite import count_up_to
from .._gaussians.shells import offsets
from .._support.arrays import Floats, Ints, aligned
from .._support.jit import compiled
from .._support.progress import progress
from .._support.simd import load, store
from .._support.threads import ThreadPool
from .fitted import DOUBLE, TensorLayout
from .lanes import LANES
from .pairs import ShellPairs, expansion, primitive_pairs
from .product import WIDTH, panel_count
from .three_centre import FittingSide, buffers, fill_totals, product_centres

_ROWS_PER_TASK = 2048
_PASSES_BEFORE_KEEPING_W = 4  # A gradient job needs no more, and fresh memory can cost as much as the integrals.
_NUMBERS_OF_A_PRODUCT = 4  # Its centre and exponent.


class _Batch(NamedTuple):
    groups: Ints
    places: Ints  # The first column of each group, within the batch.
    blocks: slice


class _Expansions(NamedTuple):
    """product_centres() and expansion() for a range of pairs, one after the other."""

    first_product: Ints
    centres: Floats
    coefficients: Floats


def expansion_bytes(pairs: ShellPairs) -> int:
    products, coefficients = _counts(pairs, 0, len(pairs.members))
    return DOUBLE * int(_NUMBERS_OF_A_PRODUCT * products.sum() + coefficients + len(products))


class Batches:
    """A batch has at most `columns`. So many blocks are `kept`, those of T first."""

    def __init__(self, layout: TensorLayout, columns: int, kept: int) -> None:
        self._layout, self._room_for_blocks = layout, kept
        self.side = FittingSide.of(layout.fitting, columns)
        lanes, self._batches = self.side.lanes, list[_Batch]()
        by_lane = [own.reshape(-1, LANES) for own in np.split(lanes.functions, lanes.first_column[1:-1])]
        of_groups = [own[:, :filled].ravel() for own, filled in zip(by_lane, lanes.filled, strict=True)]
        functions: list[int] = []
        for groups in _in_batches([len(own) for own in of_groups], lanes.filled == LANES, columns):
            start, places = len(functions) // WIDTH, offsets([len(of_groups[group]) for group in groups])
            functions += [*np.concatenate([of_groups[group] for group in groups]), *[-1] * (-places[-1] % WIDTH)]
            self._batches.append(_Batch(np.array(groups), places, slice(start, len(functions) // WIDTH)))
        self.functions = np.array(functions)
        """Of each column, or −1."""
        self.count, self.widest = len(functions) // WIDTH, panel_count(columns)
        self._kept: dict[tuple[int, int], Floats] = {}
        self._expansions: dict[tuple[int, int], _Expansions] = {}
        self._room, self._passes_over_w = np.empty(0), 0
        self.listener: Callable[[slice, Floats], None] | None = None
        """It is shown each batch of T that of() gives."""

    def of(self, tensor: int, pool: ThreadPool) -> Iterator[tuple[slice, Floats]]:
        """Each batch of T or of W: the range of its blocks, and those, (block, row, column), until the next comes."""
        shape = self._layout.pairs.rows, WIDTH
        self._passes_over_w += tensor
        may_keep = tensor == 0 or self._passes_over_w > _PASSES_BEFORE_KEEPING_W
        with progress("three-centre integrals") as advance:
            for number, batch in enumerate(self._batches):
                count = batch.blocks.stop - batch.blocks.start
                if (values := self._kept.get((tensor, number))) is None:
                    if may_keep and tensor * self.count + batch.blocks.stop <= self._room_for_blocks:
                        self._kept[tensor, number] = values = self._computed(
                            batch, tensor, aligned(count, *shape), pool
                        )
                    else:
                        self._room = self._room if self._room.size else aligned(self.widest, *shape)
                        values = self._computed(batch, tensor, self._room[:count], pool)
                if self.listener and tensor == 0:
                    self.listener(batch.blocks, values)
                yield batch.blocks, values
                advance(count / self.count)

    def add_products(self, tensor: int, vectors: Floats, out: Floats, pool: ThreadPool) -> None:
        """Add vectors · Tᵀ or vectors · Wᵀ, from (member, column) to (member, row)."""
        for blocks, values in self.of(tensor, pool):
            add_product(vectors.reshape(len(vectors), -1, WIDTH)[:, blocks], values, out, pool)

    def _computed(self, batch: _Batch, tensor: int, out: Floats, pool: ThreadPool) -> Floats:
        pairs, operator = self._layout.pairs, self._layout.exchange.operators[tensor]

        def fill(run: tuple[int, int]) -> None:
            if run not in self._expansions:
                self._expansions[run] = _expanded(pairs, *run, self.side.ranks)
            _fill(pairs, *run, self._expansions[run], self.side, batch.groups, batch.places, operator, out)

        pool.map(fill, pairs.runs(min(_ROWS_PER_TASK, 1 + pairs.rows // (4 * pool.size))))
        return out


def add_product(vectors: Floats, batch: Floats, out: Floats, pool: ThreadPool) -> None:
    """Add vectors · batchᵀ, from (member, block, column) and (block, row, column) to (member, row)."""

    def add(start: int, stop: int) -> None:
        if len(vectors) == 1:  # A copy of the integrals would cost more than the product.
            out[0, start:stop] += (batch[:, start:stop] @ vectors[0, :, :, None]).sum(axis=(0, 2))
        else:
            out[:, start:stop] += np.tensordot(vectors, batch[:, start:stop], ((1, 2), (0, 2)))

    pool.over_ranges(add, out.shape[1], _ROWS_PER_TASK)


def _in_batches(sizes: list[int], is_full: Floats, columns: int) -> list[list[int]]:
    """The groups of each batch. Full ones come first in it, since their lanes are whole blocks."""
    batches: list[list[int]] = []
    for group in sorted(range(len(sizes)), key=lambda group: (not is_full[group], -sizes[group])):
        fitting = (batch for batch in batches if sum(sizes[member] for member in batch) + sizes[group] <= columns)
        if (batch := next(fitting, None)) is None:
            batches.append(batch := [])
        batch.append(group)
    return batches


@compiled
def _counts(pairs: ShellPairs, start: int, stop: int) -> tuple[Ints, int]:
    """The products of primitives of each pair in a range, and the coefficients of all their expansions."""
    products, coefficients = np.empty(stop - start, dtype=np.int64), 0
    for pair in range(start, stop):
        first, second = pairs.members[pair, 0], pairs.members[pair, 1]
        products[pair - start] = count = len(primitive_pairs(pairs.shells, first, second, pairs.threshold))
        rows = pairs.first_row[pair + 1] - pairs.first_row[pair]
        coefficients += count * rows * count_up_to(pairs.shells.l[first] + pairs.shells.l[second])
    return products, coefficients


@compiled
def _expanded(pairs: ShellPairs, start: int, stop: int, ranks: Ints) -> _Expansions:
    """They are kept, since each batch of columns would otherwise compute them again."""
    counts, size = _counts(pairs, start, stop)
    first_product = np.zeros(stop - start + 1, dtype=np.int64)
    centres, coefficients, place = np.empty((counts.sum(), _NUMBERS_OF_A_PRODUCT)), np.empty(size), 0
    for k in range(stop - start):
        first, second = pairs.members[start + k, 0], pairs.members[start + k, 1]
        products, first_product[k + 1] = (
            primitive_pairs(pairs.shells, first, second, pairs.threshold),
            first_product[k] + counts[k],
        )
        for (product, column), value in np.ndenumerate(product_centres(pairs, start + k, products)):
            centres[first_product[k] + product, column] = value
        for value in expansion(pairs.shells, first, second, products, ranks, 0).ravel():
            coefficients[place], place = value, place + 1
    return _Expansions(first_product, centres, coefficients)


@compiled
def _fill(
    pairs: ShellPairs,
    start: int,
    stop: int,
    expansions: _Expansions,
    side: FittingSide,
    groups: Ints,
    places: Ints,
    operator: float,
    out: Floats,
) -> None:
    """The integrals of a range of pairs with some groups, into `out`, (block, row, column)."""
    lanes, place, (blocks, all_rows, _) = side.lanes, 0, out.shape
    work, recurred, hermite, totals = buffers(pairs, start, stop, side, 0, 1)
    for pair in range(start, stop):
        centres = expansions.centres[
            expansions.first_product[pair - start] : expansions.first_product[pair - start + 1]
        ]
        degree = pairs.shells.l[pairs.members[pair, 0]] + pairs.shells.l[pairs.members[pair, 1]]
        top, rows = pairs.first_row[pair], pairs.first_row[pair + 1] - pairs.first_row[pair]
        size = len(centres) * rows * count_up_to(degree)
        coefficients = expansions.coefficients[place : place + size].reshape(len(centres), rows, count_up_to(degree))
        place += size
        for k, group in enumerate(groups):
            fill_totals(coefficients, centres, operator, degree, side, group, work, recurred, hermite, totals)
            width, filled = (lanes.first_column[group + 1] - lanes.first_column[group]) // LANES, lanes.filled[group]
            for function, row in np.ndindex(width, rows):
                source, column = (row * width + function) * LANES, places[k] + function * filled
                if filled == LANES:
                    store(out, (column // WIDTH * all_rows + top + row) * WIDTH, load(totals, source, LANES))
                    continue
                for lane in range(filled):
                    at = np.uint64(column + lane)
                    out[at // np.uint64(WIDTH), np.uint64(top + row), at % np.uint64(WIDTH)] = totals[
                        np.uint64(source + lane)
                    ]
        for row in range(top, top + rows):
            for column in range(places[-1], blocks * WIDTH):
                out[blocks - 1, row, column % WIDTH] = 0.0
