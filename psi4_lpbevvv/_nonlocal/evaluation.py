"""One evaluation of E6 on a set of points: ρ, σ → fields → potentials → v_ρ, v_σ, and their response."""

from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from .._support.arrays import Floats
from .._support.jit import compiled
from .._support.threads import ThreadPool
from .loose_electrons import Flatness, flatness
from .model.fields import LocalFields
from .model.kernels import c6_coefficient
from .model.parameters import Parameters
from .summation.interface import Potentials, Sources, Summation

_POINTS_PER_TASK = 16384
Value = TypeVar("Value")
Sum = TypeVar("Sum", bound=Potentials, covariant=True)


class Dispersion(Generic[Sum]):
    """E6 and its derivatives in ρ and σ, per volume. The compensation is not in it.

    The summation keeps what it needs of this evaluation, until it is given to another.
    """

    def __init__(
        self, parameters: Parameters, summation: Sum, weights: Floats, local: LocalFields, pool: ThreadPool
    ) -> None:
        self._summation, self._local, self._pool, rho = summation, local, pool, local.rho
        self._weighted = slice(None if parameters.separable else 1)  # κ and ω enter without a weight.
        of_sources = weights if parameters.outer_cutoff is None else weights * (rho >= parameters.rho_cutoff)
        self._potentials = summation.potentials(Sources(of_sources, self._local.values, rho))
        self.v_rho, self.v_sigma = self._local.chain_rule(self._potentials)
        self.e6 = 0.5 * sum(self._in_pieces(lambda part: float(weights[part] @ self.on_weights(part))))
        self.c6 = c6_coefficient(self._local.eta_integral(weights))

    def on_weights(self, part: slice = slice(None)) -> Floats:
        """The derivative of E6 in the weights of some points."""
        fields, potentials = self._local.values[self._weighted, part], self._potentials[self._weighted, part]
        return np.einsum("ip,ip->p", fields, potentials)  # type: ignore[no-any-return]

    def flatness(self, weights: Floats) -> Flatness:
        return flatness(self._local.rho, self._local.sigma, weights, self._local.values, self._potentials)

    def response(self: "Dispersion[Summation]", changes: Floats) -> Floats:
        """The changes in v_ρ and v_σ for a batch of changes in ρ and σ, both (trial, 2, point)."""
        slopes, curvature = self._second_derivatives
        in_fields = np.empty((len(changes), *self._potentials.shape))
        self._in_pieces(lambda part: _field_changes(part.start, part.stop, slopes, changes, in_fields))
        in_potentials = self._summation.response(in_fields)
        out = np.empty_like(changes)
        self._in_pieces(
            lambda part: _potential_changes(part.start, part.stop, slopes, curvature, changes, in_potentials, out)
        )
        return out

    @cached_property
    def _second_derivatives(self) -> tuple[Floats, Floats]:
        return self._local.second_derivatives(self._potentials)

    def _in_pieces(self, function: Callable[[slice], Value]) -> list[Value]:
        count = self._potentials.shape[1]
        return self._pool.over_ranges(lambda start, stop: function(slice(start, stop)), count, _POINTS_PER_TASK)


@compiled
def _field_changes(start: int, stop: int, slopes: Floats, changes: Floats, out: Floats) -> None:
    """δf_i = (∂f_i/∂ρ) δρ + (∂f_i/∂σ) δσ for each field f_i, on a range of points.

    `slopes` is (ρ or σ, field, point), `changes` is (trial, ρ or σ, point), and `out` is (trial, field, point).
    """
    for trial in range(len(changes)):
        for i in range(out.shape[1]):
            for k in range(np.uint64(start), np.uint64(stop)):
                out[trial, i, k] = slopes[0, i, k] * changes[trial, 0, k] + slopes[1, i, k] * changes[trial, 1, k]


@compiled
def _potential_changes(
    start: int, stop: int, slopes: Floats, curvature: Floats, changes: Floats, in_potentials: Floats, out: Floats
) -> None:
    """δv_a = Σ_b curvature_ab δb + Σ_i (∂f_i/∂a) δP_i, where a and b are ρ or σ, on a range of points.

    `slopes` is (ρ or σ, field, point) and `curvature` is (ρρ or ρσ or σσ, point). `in_potentials` holds δP,
    (trial, field, point). `changes` and `out` are (trial, ρ or σ, point).
    """
    for trial in range(len(changes)):
        for row in range(2):
            for k in range(np.uint64(start), np.uint64(stop)):
                out[trial, row, k] = (
                    curvature[row, k] * changes[trial, 0, k] + curvature[row + 1, k] * changes[trial, 1, k]
                )
            for i in range(in_potentials.shape[1]):
                for k in range(np.uint64(start), np.uint64(stop)):
                    out[trial, row, k] += slopes[row, i, k] * in_potentials[trial, i, k]
