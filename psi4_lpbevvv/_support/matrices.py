"""Passes over large square matrices, shared among the threads. On one thread they would hold the others up."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Floats, Ints
from .atomics import tasks_from
from .jit import compiled
from .threads import ThreadPool

_STRIP = 16
_ELEMENTS_PER_TASK = 1 << 15


def add_transpose(matrix: Floats, factor: float, pool: ThreadPool) -> None:
    """Replace A by factor · (A + Aᵀ)."""
    pool.run_tasks(_add_transpose, -(-len(matrix) // _STRIP), matrix, factor)


def add_multiple(target: Floats, factor: float, source: Floats, pool: ThreadPool) -> None:
    _by_rows(lambda rows, more: np.add(rows, factor * more, out=rows), target, source, pool)


def copied(matrix: Floats, pool: ThreadPool) -> Floats:
    _by_rows(np.copyto, out := np.empty(matrix.shape), matrix, pool)
    return out


def are_equal(first: Floats, second: Floats, pool: ThreadPool) -> bool:
    return all(_by_rows(np.array_equal, first, second, pool))


def inner_product(first: Floats, second: Floats, pool: ThreadPool) -> float:
    return float(sum(_by_rows(np.vdot, first, second, pool)))


def distance(first: Floats, second: Floats, pool: ThreadPool) -> float:
    """The Frobenius norm of the difference of two matrices, or of two stacks of them."""
    first, second = (matrix.reshape(-1, matrix.shape[-1]) for matrix in (first, second))
    return float(np.linalg.norm(_by_rows(lambda a, b: np.linalg.norm(a - b), first, second, pool)))


def _by_rows(function: Callable[[Floats, Floats], Any], first: Floats, second: Floats, pool: ThreadPool) -> list[Any]:
    rows = 1 + _ELEMENTS_PER_TASK // first.shape[1]
    return pool.over_ranges(lambda start, stop: function(first[start:stop], second[start:stop]), len(first), rows)


@compiled
def _add_transpose(queue: Ints, matrix: Floats, factor: float) -> None:
    """A ← factor · (A + Aᵀ) for a matrix (n, n).

    A task is a strip of rows, right of the diagonal, with its mirror image. It goes in tiles that stay in cache.
    """
    for strip in tasks_from(queue):
        for tile in range(strip * _STRIP, len(matrix), _STRIP):
            for row in range(strip * _STRIP, min((strip + 1) * _STRIP, len(matrix))):
                for column in range(max(tile, row), min(tile + _STRIP, len(matrix))):
                    matrix[row, column] = matrix[column, row] = factor * (matrix[row, column] + matrix[column, row])
