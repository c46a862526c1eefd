"""The nuclear gradient of the fitted Coulomb and exchange energy, at fixed orbitals.

With T, W, R = αT + βW and M as in fitted.py, the total density matrix D and the occupation n of an orbital,

    E = ½ (D·T)ᵀ M⁻¹ (D·T) − ½ n Σ_spin Σ_ij T_ijᵀ M⁻¹ R_ij

That is a weighted sum of *terms* tᵀ M⁻¹ r: one for each pair of orbitals i ≥ j, and last the Coulomb term. With
u = M⁻¹ t and v = M⁻¹ r, a term changes by

    δt · v + u · δr − uᵀ δM v

The derivatives of the integrals are contracted as they are computed, and are never stored. Where the memory
cannot hold all the terms, that is done again for each batch of them.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._support.arrays import Floats, Ints
from .._support.threads import serial_blas
from .fitted import DOUBLE, Exchange, FittedIntegrals, OrbitalPairs, TensorLayout
from .lanes import Lanes
from .metric import COULOMB
from .product import WIDTH
from .three_centre import Densities, Derivative, add_gradient

_COLUMNS, _FUNCTIONS = 192, 12  # Of one task, at least: of fitting functions, and of the pairs' first functions.
_ROWS_PER_TASK, _METRIC_ROWS_PER_TASK = 256, 64
_MOST_COLUMNS, _MOST_FUNCTIONS = 2 * _COLUMNS, _FUNCTIONS + 6  # A task ends with a whole group and a whole shell.
_COPIES_OF_TERMS = 3  # For the columns of a task: u and v, the factors of δT and δW, and those as squares.
_METRICS = 2  # Arrays of the size of M.


def bytes_needed(layout: TensorLayout, counts: list[int], threads: int, terms: int | None = None) -> int:
    """The memory beside the integrals, for so many orbitals of each spin. By default a batch has the fewest terms."""
    counts = counts if layout.exchange.exists else []
    size, fitting, terms = layout.basis.size, layout.fitting.size, 1 + max([0, *counts]) if terms is None else terms
    of_terms = terms * (fitting + _COPIES_OF_TERMS * _MOST_COLUMNS) + _MOST_COLUMNS * sum(n**2 for n in counts)
    of_task = _MOST_COLUMNS * _MOST_FUNCTIONS * (layout.tensors * size + sum(counts))
    of_projection = layout.tensors * WIDTH * max([0, *counts]) * (size + sum(counts))
    return DOUBLE * (layout.tensors * of_terms + _METRICS * fitting**2 + threads * max(of_task, of_projection))


def gradient(integrals: FittedIntegrals, orbitals: list[Floats], memory: float = math.inf) -> Floats:
    """dE/dR, (atom, 3), within some bytes beside the integrals."""
    return with_fixed_fits(integrals, orbitals, Derivative(add_gradient, integrals.layout.basis.centres.shape), memory)


@serial_blas()
def with_fixed_fits(
    integrals: FittedIntegrals, orbitals: list[Floats], derivative: Derivative, memory: float
) -> Floats:
    """A derivative at fixed u and v, for the occupied orbitals, (function, orbital), of one spin or of both.

    The first derivative is the whole gradient:

    dE = Σ D_μν u_P δT_μνP                                     Coulomb
       − ½ n Σ C_μi C_νj [(v + αu)_ijP δT + β u_ijP δW]_μνP    exchange, for each spin
       − Σ_terms weight uᵀ δM v                                the metric
    """
    layout, occupation = integrals.layout, 2.0 / len(orbitals)
    density = occupation * np.sum([own @ own.T for own in orbitals], axis=0)
    orbitals = [own for own in orbitals if own.size] if layout.exchange.exists else []
    least, with_one = (bytes_needed(layout, [own.shape[1] for own in orbitals], integrals.pool.size, n) for n in (0, 1))
    total = np.zeros(derivative.shape)
    for batch in _in_batches(orbitals, (memory - least) / (with_one - least)):
        total += _of_terms(integrals, derivative, density, batch, occupation)
        density = np.zeros(density.shape)  # The first batch has taken the Coulomb term.
    return total


def _in_batches(orbitals: list[Floats], most_terms: float) -> Iterator[list[OrbitalPairs]]:
    """Each batch has some orbitals i, with all their j ≤ i. There is always one, for the Coulomb term."""
    batch, terms = list[OrbitalPairs](), 1
    for own in orbitals:
        start = 0
        for i in range(own.shape[1]):
            if terms > 1 and terms + i + 1 > most_terms:
                yield [*batch, OrbitalPairs(own[:, :i], start)] if i > start else batch
                batch, terms, start = [], 1, i
            terms += i + 1
        batch.append(OrbitalPairs(own, start))
    yield batch


def _of_terms(
    integrals: FittedIntegrals, derivative: Derivative, density: Floats, pairs: list[OrbitalPairs], occupation: float
) -> Floats:
    layout, lanes, (alpha, beta, _) = integrals.layout, integrals.side.lanes, integrals.layout.exchange
    solved, orbitals = integrals.projections(density, pairs), [np.ascontiguousarray(own.orbitals) for own in pairs]
    is_gradient = derivative.shape == layout.basis.centres.shape
    by_metric = _solve(integrals, solved, _weights_of_terms(layout.exchange, pairs, occupation), is_gradient)
    places, runs, total = _places_of_terms(pairs), _runs_of_shells(layout), np.zeros(derivative.shape)
    for groups in _runs_of_groups(lanes):
        functions = lanes.functions[lanes.first_column[groups[0]] : lanes.first_column[groups[1]]]
        u = solved[0].take(functions, axis=1)
        if beta:  # The factors of δT and of δW.
            v = solved[1].take(functions, axis=1)
            by_operator = -0.5 * occupation * np.array([v + alpha * u, beta * u])
        else:  # R = αT, so that v = αu.
            by_operator = -0.5 * occupation * np.array([2.0 * alpha * u])
        by_operator[:, -1] = 0.0  # The Coulomb term stands in for the pairs of other batches.
        squares = [by_operator.take(own, axis=1).reshape(len(by_operator), len(own), -1) for own in places]
        task = _Task(integrals, derivative, groups, orbitals, squares, density, fit=u[-1])
        total += np.sum(integrals.pool.map(task.of_pairs, runs), axis=0)
        total += _of_metric(integrals, derivative, groups, by_metric.take(functions, axis=1))
    return total


def _weights_of_terms(exchange: Exchange, pairs: list[OrbitalPairs], occupation: float) -> Floats:
    """The factor of each term in E. A pair of orbitals i > j stands for j, i too."""
    share = 1.0 if exchange.beta else exchange.alpha  # A global hybrid stores no R, and has T in its place.
    of_exchange = [-share * occupation * np.where(np.equal(*own.members), 0.5, 1.0) for own in pairs]
    return np.concatenate([*of_exchange, [0.5]])


def _solve(integrals: FittedIntegrals, projections: Floats, weights: Floats, with_turning: bool) -> Floats:
    """Turn the projections Fᵀt and Fᵀr into u and v, in their place. Return ∂E/∂M = −Σ_terms weight u vᵀ."""
    metric, pool = integrals.metric, integrals.pool
    size, kept = metric.factor.shape
    dropped = projections[..., kept:].copy()

    def solve(start: int, stop: int) -> None:
        projections[:, start:stop] = projections[:, start:stop, :kept] @ metric.factor.T

    pool.over_ranges(solve, len(weights), _ROWS_PER_TASK)
    u, v, out = projections[0], projections[-1], np.empty((size, size))
    pool.over_ranges(lambda a, b: np.matmul(-weights * u[:, a:b].T, v, out=out[a:b]), size, _ROWS_PER_TASK)
    if dropped.size and with_turning:
        out += metric.turning((weights * dropped[0].T) @ v + (weights * dropped[-1].T) @ u)
    return out


def _of_metric(
    integrals: FittedIntegrals, derivative: Derivative, groups: tuple[int, int], by_metric: Floats
) -> Floats:
    """Σ_PQ ∂E/∂M_PQ δM_PQ, for the Q of some groups. `by_metric` has their columns of ∂E/∂M."""
    pairs = integrals.metric.pairs

    def of_run(run: tuple[int, int]) -> Floats:
        rows, out = np.arange(*pairs.first_row[list(run)]), np.zeros(derivative.shape)
        given = Densities(by_metric[None], rows, np.zeros(len(rows)), np.zeros(by_metric.shape[1]))
        derivative.add(pairs, (*run, *groups), integrals.side, COULOMB, given, out)
        return out

    # The kernel counts each pair of two shells twice, but a shell times the constant 1 has no mirror image.
    return 0.5 * np.sum(integrals.pool.map(of_run, pairs.runs(_METRIC_ROWS_PER_TASK)), axis=0)  # type: ignore[no-any-return]


class _Task:
    """The part of the gradient that comes from δT and δW, for some groups of fitting shells.

    `squares` has their factors between orbitals, (operator, orbital, orbital × column), for each spin. `fit` is the u
    of the Coulomb term.
    """

    def __init__(
        self,
        integrals: FittedIntegrals,
        derivative: Derivative,
        groups: tuple[int, int],
        orbitals: list[Floats],
        squares: list[Floats],
        density: Floats,
        fit: Floats,
    ) -> None:
        self._integrals, self._groups, self._orbitals, self._squares = integrals, groups, orbitals, squares
        self._derivative, self._density, self._fit = derivative, density, fit
        self._all_orbitals = np.hstack(orbitals) if orbitals else np.zeros((len(density), 0))

    def of_pairs(self, run: tuple[int, int]) -> Floats:
        """The gradient from a range of pairs, with Γ_μνP = Σ_spin Σ_ij C_μi C_νj square_ijP + D_μν fit_P."""
        integrals, layout, columns = self._integrals, self._integrals.layout, len(self._fit)
        rows, operators = slice(*layout.pairs.first_row[list(run)]), layout.exchange.operators
        (firsts, of_first), (seconds, of_second) = (
            np.unique(functions[rows], return_inverse=True) for functions in (integrals.first, integrals.second)
        )
        halves = [  # The sum over i, (operator, μ, j, column), for each spin.
            (own[firsts] @ square).reshape(len(operators), len(firsts), -1, columns)
            for own, square in zip(self._orbitals, self._squares, strict=True)
        ]
        if not halves:  # No exact exchange.
            values = np.zeros((len(operators), len(firsts), len(seconds), columns))
        elif len(halves) == 1:
            values = self._all_orbitals[seconds] @ halves[0]
        else:
            values = self._all_orbitals[seconds] @ np.concatenate(halves, axis=2)
        matrix, out = self._density[integrals.first[rows], integrals.second[rows]], np.zeros(self._derivative.shape)
        given = Densities(
            values.reshape(len(operators), -1, columns), of_first * len(seconds) + of_second, matrix, self._fit
        )
        self._derivative.add(layout.pairs, (*run, *self._groups), integrals.side, operators, given, out)
        return out


def _places_of_terms(pairs: list[OrbitalPairs]) -> list[Ints]:
    """The number of the term of each pair of orbitals, (orbital, orbital), for each spin. One without a term has −1."""
    places, start = [], 0
    for own in pairs:
        (i, j), numbers = own.members, np.full(2 * own.orbitals.shape[1:], -1)
        numbers[i, j] = numbers[j, i] = start + np.arange(len(i))
        places.append(numbers)
        start += len(i)
    return places


def _runs_of_groups(lanes: Lanes) -> list[tuple[int, int]]:
    """Ranges of groups with about _COLUMNS columns each."""
    columns = lanes.first_column[-1]
    edges = np.searchsorted(lanes.first_column, [*range(0, columns, _COLUMNS), columns])
    return list(pairwise(np.unique(edges).tolist()))


def _runs_of_shells(layout: TensorLayout) -> list[tuple[int, int]]:
    """Ranges of pairs that share a few first shells, the longest first."""
    runs = layout.basis.first_function[layout.pairs.members[:, 0]] // _FUNCTIONS
    return list(pairwise([0, *(1 + np.flatnonzero(np.diff(runs))).tolist(), len(runs)]))[::-1]
