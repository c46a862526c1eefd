"""The nuclear gradient of the fitted Coulomb and exchange energy, at fixed orbitals.

With T, W, R = αT + βW and M as in fitted.py, the total density matrix D and the occupation n of an orbital,

    E = ½ (D·T)ᵀ M⁻¹ (D·T) − ½ n Σ_spin Σ_ij T_ijᵀ M⁻¹ R_ij

That is a weighted sum of *terms* tᵀ M⁻¹ r: one for each pair of orbitals i ≥ j, and last the Coulomb term. With
u = M⁻¹ t and v = M⁻¹ r, a term changes by

    δt · v + u · δr − uᵀ δM v

The derivatives of the integrals are contracted as they are computed, and are never stored.
"""

from itertools import pairwise

import numpy as np

from .._support.arrays import Floats, Ints
from .._support.threads import serial_blas
from .fitted import Exchange, FittedIntegrals, TensorLayout
from .lanes import Lanes
from .metric import COULOMB
from .three_centre import Densities, Derivative, add_gradient

_COLUMNS, _FUNCTIONS = 192, 12  # Of one task, at least: of fitting primitives, and of the pairs' first functions.
_ROWS_PER_TASK, _METRIC_ROWS_PER_TASK = 256, 64
_DOUBLE = 8  # Bytes.
_MOST_COLUMNS, _MOST_FUNCTIONS = 2 * _COLUMNS, _FUNCTIONS + 6  # A task ends with a whole group and a whole shell.
_COPIES_OF_TERMS = 3  # For the columns of a task: u and v, the factors of δT and δW, and those as squares.
_METRICS = 2  # Arrays of the size of M.


def bytes_needed(layout: TensorLayout, counts: list[int], threads: int) -> int:
    """The memory of a gradient beside the tensors, for so many orbitals of each spin."""
    counts = counts if layout.exchange.exists else []
    operators, fitting = len(layout.exchange.operators), layout.fitting.size
    terms = 1 + sum(count * (count + 1) // 2 for count in counts)
    of_terms = operators * terms * (fitting + _COPIES_OF_TERMS * _MOST_COLUMNS)
    of_task = _MOST_COLUMNS * _MOST_FUNCTIONS * (operators * layout.basis.size + sum(counts))
    return _DOUBLE * (of_terms + _METRICS * fitting**2 + threads * of_task)


def gradient(integrals: FittedIntegrals, orbitals: list[Floats]) -> Floats:
    """dE/dR, (atom, 3)."""
    return with_fixed_fits(integrals, orbitals, Derivative(add_gradient, integrals.layout.basis.centres.shape))


@serial_blas()
def with_fixed_fits(integrals: FittedIntegrals, orbitals: list[Floats], derivative: Derivative) -> Floats:
    """A derivative at fixed u and v, for the occupied orbitals, (function, orbital), of one spin or of both.

    The first derivative is the whole gradient:

    dE = Σ D_μν u_P δT_μνP                                     Coulomb
       − ½ n Σ C_μi C_νj [(v + αu)_ijP δT + β u_ijP δW]_μνP    exchange, for each spin
       − Σ_terms weight uᵀ δM v                                the metric
    """
    layout, lanes, occupation = integrals.layout, integrals.side.lanes, 2.0 / len(orbitals)
    alpha, beta, _ = layout.exchange
    density = occupation * np.sum([own @ own.T for own in orbitals], axis=0)
    orbitals = [np.ascontiguousarray(own) for own in orbitals if own.size] if layout.exchange.exists else []
    solved = integrals.projections(density, orbitals)
    is_gradient = derivative.shape == layout.basis.centres.shape
    by_metric = _solve(integrals, solved, _weights_of_terms(layout.exchange, orbitals, occupation), is_gradient)
    places, runs, total = _places_in_triangles(orbitals), _runs_of_shells(layout), np.zeros(derivative.shape)
    for groups in _runs_of_groups(lanes):
        functions = lanes.functions[lanes.first_column[groups[0]] : lanes.first_column[groups[1]]]
        u = solved[0].take(functions, axis=1)
        if beta:  # The factors of δT and of δW.
            v = solved[1].take(functions, axis=1)
            by_operator = -0.5 * occupation * np.array([v + alpha * u, beta * u])
        else:  # R = αT, so that v = αu.
            by_operator = -0.5 * occupation * np.array([2.0 * alpha * u])
        squares = [by_operator.take(own, axis=1).reshape(len(by_operator), len(own), -1) for own in places]
        task = _Task(integrals, derivative, groups, orbitals, squares, density, fit=u[-1])
        total += np.sum(integrals.pool.map(task.of_pairs, runs), axis=0)
        total += _of_metric(integrals, derivative, groups, by_metric.take(functions, axis=1))
    return total


def _weights_of_terms(exchange: Exchange, orbitals: list[Floats], occupation: float) -> Floats:
    """The factor of each term in E. A pair of orbitals i > j stands for j, i too."""
    share = 1.0 if exchange.beta else exchange.alpha  # A global hybrid stores no R, and has T in its place.
    triangles = [np.tril_indices(own.shape[1]) for own in orbitals]
    of_exchange = [-share * occupation * np.where(i == j, 0.5, 1.0) for i, j in triangles]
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
    """The part of the gradient that comes from δT and δW, for some groups of fitting primitives.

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


def _places_in_triangles(orbitals: list[Floats]) -> list[Ints]:
    """The number of the term of each pair of orbitals, (orbital, orbital), for each spin."""
    places, start = [], 0
    for own in orbitals:
        i, j = np.indices((own.shape[1], own.shape[1]))
        places.append(start + np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j))
        start = places[-1].max() + 1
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
