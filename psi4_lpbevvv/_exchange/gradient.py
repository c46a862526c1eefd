"""The nuclear gradient of the fitted Coulomb and exchange energy, at fixed orbitals.

That energy is a weighted sum of terms tᵀ M⁻¹ r. For exchange, t and r are T and R between two occupied orbitals, and
for Coulomb both are T times the density matrix. With u = M⁻¹ t and v = M⁻¹ r, a term changes by

    δt · v + u · δr − uᵀ δM v

The derivatives of the integrals are contracted as they are computed, and are never stored.
"""

from itertools import pairwise

import numpy as np

from .._support.arrays import Floats, Ints
from .._support.threads import serial_blas
from .fitted import FittedIntegrals, Layout
from .metric import COULOMB
from .three_centre import Densities, add_gradient

_COLUMNS, _FUNCTIONS = 192, 12  # Of one task, at least: of fitting primitives, and of the pairs' first functions.
_ROWS_PER_TASK = 256


def bytes_needed(layout: Layout, counts: list[int], threads: int) -> int:
    """Beside the tensors, for so many orbitals of each spin."""
    counts, operators = counts * layout.exchange.exists, len(layout.exchange.operators)
    terms, fitting = 1 + sum(count * (count + 1) // 2 for count in counts), layout.fitting.size
    per_task = 2 * _COLUMNS * (_FUNCTIONS + 6) * (operators * layout.basis.size + sum(counts))
    return 8 * (operators * terms * (fitting + 6 * _COLUMNS) + 2 * fitting**2 + threads * per_task)


@serial_blas()
def gradient(integrals: FittedIntegrals, orbitals: list[Floats]) -> Floats:
    """(atom, 3), for the occupied orbitals, (function, orbital), of one spin in a closed shell or of both."""
    layout, pool, occupation = integrals.layout, integrals.pool, 2.0 / len(orbitals)
    density = occupation * np.sum([own @ own.T for own in orbitals], axis=0)
    orbitals = [np.ascontiguousarray(own) for own in orbitals if own.size and layout.exchange.exists]
    triangles = [np.tril_indices(own.shape[1]) for own in orbitals]
    weights = np.concatenate([*(-occupation * np.where(i == j, 0.5, 1.0) for i, j in triangles), [0.5]])
    solved = integrals.projections(density, orbitals)
    if not layout.exchange.beta:
        weights[:-1] *= layout.exchange.alpha
    by_metric = _solve(integrals, solved, weights)
    lanes, (alpha, beta, _) = integrals.side.lanes, layout.exchange
    edges = np.searchsorted(lanes.first_column, [*range(0, lanes.first_column[-1], _COLUMNS), lanes.first_column[-1]])
    places, runs, total = _places_in_triangles(orbitals), _runs_of_shells(layout), np.zeros(layout.basis.centres.shape)
    for groups in pairwise(np.unique(edges).tolist()):
        functions = lanes.functions[lanes.first_column[groups[0]] : lanes.first_column[groups[1]]]
        u, v = solved[0].take(functions, axis=1), solved[-1].take(functions, axis=1)
        by_operator = -0.5 * occupation * np.array([v + alpha * u, beta * u] if beta else [2.0 * alpha * u])
        squares = [by_operator.take(own, axis=1).reshape(len(by_operator), len(own), -1) for own in places]
        task = _Task(integrals, groups, orbitals, squares, density, u[-1])
        total += np.sum(pool.map(task.of_pairs, runs), axis=0)
        total += _of_metric(integrals, groups, by_metric.take(functions, axis=1))
    return total


def _solve(integrals: FittedIntegrals, projections: Floats, weights: Floats) -> Floats:
    """Turn the projections into u and v in their place. Return the derivative of the energy in M."""
    metric, pool = integrals.metric, integrals.pool
    size, kept = metric.factor.shape
    dropped = projections[..., kept:].copy()

    def solve(start: int, stop: int) -> None:
        projections[:, start:stop] = projections[:, start:stop, :kept] @ metric.factor.T

    pool.over_ranges(solve, len(weights), _ROWS_PER_TASK)
    u, v, out = projections[0], projections[-1], np.empty((size, size))
    pool.over_ranges(lambda a, b: np.matmul(-weights * u[:, a:b].T, v, out=out[a:b]), size, _ROWS_PER_TASK)
    if dropped.size:
        out += metric.turning((weights * dropped[0].T) @ v + (weights * dropped[-1].T) @ u)
    return out


def _of_metric(integrals: FittedIntegrals, groups: tuple[int, int], by_metric: Floats) -> Floats:
    pairs = integrals.metric.pairs

    def of_run(run: tuple[int, int]) -> Floats:
        rows, out = np.arange(*pairs.first_row[list(run)]), np.zeros(integrals.layout.basis.centres.shape)
        given = Densities(by_metric[None], rows, np.zeros(len(rows)), np.zeros(by_metric.shape[1]))
        add_gradient(pairs, (*run, *groups), integrals.side, COULOMB, given, out)
        return out

    # A pair of two different shells counts twice, for its mirror image, and these have none.
    return 0.5 * np.sum(integrals.pool.map(of_run, pairs.runs(_ROWS_PER_TASK // 4)), axis=0)  # type: ignore[no-any-return]


class _Task:
    """For some groups of fitting primitives. `squares` has, for each spin, (operator, orbital, orbital × column)."""

    def __init__(
        self,
        integrals: FittedIntegrals,
        groups: tuple[int, int],
        orbitals: list[Floats],
        squares: list[Floats],
        density: Floats,
        fit: Floats,
    ) -> None:
        self._integrals, self._groups, self._orbitals, self._squares = integrals, groups, orbitals, squares
        self._density, self._fit = density, fit
        self._all_orbitals = np.hstack([density[:, :0], *orbitals])

    def of_pairs(self, run: tuple[int, int]) -> Floats:
        integrals, layout, columns = self._integrals, self._integrals.layout, len(self._fit)
        rows, operators = slice(*layout.pairs.first_row[list(run)]), layout.exchange.operators
        (firsts, of_first), (seconds, of_second) = (
            np.unique(functions[rows], return_inverse=True) for functions in (integrals.first, integrals.second)
        )
        halves = [np.zeros((len(operators), len(firsts), 0, columns))]
        for own, square in zip(self._orbitals, self._squares, strict=True):
            halves.append((own[firsts] @ square).reshape(len(operators), len(firsts), -1, columns))
        values = self._all_orbitals[seconds] @ (halves[-1] if len(halves) < 3 else np.concatenate(halves, axis=2))
        matrix, out = self._density[integrals.first[rows], integrals.second[rows]], np.zeros(layout.basis.centres.shape)
        given = Densities(
            values.reshape(len(operators), -1, columns), of_first * len(seconds) + of_second, matrix, self._fit
        )
        add_gradient(layout.pairs, (*run, *self._groups), integrals.side, operators, given, out)
        return out


def _places_in_triangles(orbitals: list[Floats]) -> list[Ints]:
    """For each spin, the term of each pair of orbitals."""
    places, start = [], 0
    for own in orbitals:
        i, j = np.indices(2 * [own.shape[1]])
        places.append(start + np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j))
        start = places[-1].max() + 1
    return places


def _runs_of_shells(layout: Layout) -> list[tuple[int, int]]:
    """Ranges of pairs that share a few first shells, the longest first."""
    runs = layout.basis.first_function[layout.pairs.members[:, 0]] // _FUNCTIONS
    return list(pairwise([0, *(1 + np.flatnonzero(np.diff(runs))).tolist(), len(runs)]))[::-1]
