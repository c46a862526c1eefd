"""A semilocal functional as a callback from the host, and the chain rule between its variables and the density.

With one spin, the density is the total one, and the *variables* are ρ, σ = |∇ρ|² and τ = ½ Σ|∇ψ|². With two, they are
ρ_α, ρ_β, σ_αα, σ_αβ, σ_ββ, τ_α and τ_β. These are Libxc's conventions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._grid.density import RHO, TAU
from .._support.arrays import Floats
from .._support.jit import compiled

LDA, GGA, META_GGA = range(3)
_SIGMA_AB = 3  # Among the variables of two spins.

Evaluator = Callable[[Floats, Floats], None]
"""From the variables, (variable, point), it fills (1 + variable, point): the energy per volume and its derivatives."""


class SemilocalFunctional(NamedTuple):
    """`evaluator(most_points)` gives one thread an evaluator of its own.

    A host may have the `kernel`, from a density to what second_derivatives.py would find by differences.
    """

    family: int
    spins: int
    evaluator: Callable[[int], Evaluator]
    kernel: Callable[[Floats], Floats] | None = None

    @property
    def variables(self) -> int:
        return 4 * self.spins - 1

    def plus(self, other: "SemilocalFunctional") -> "SemilocalFunctional":
        def evaluator(most_points: int) -> Evaluator:
            first, second = self.evaluator(most_points), other.evaluator(most_points)

            def evaluate(variables: Floats, out: Floats) -> None:
                more = np.zeros(out.shape)
                out.fill(0.0)  # An evaluator may pass over the rows that its family lacks.
                first(variables, out)
                second(variables, more)
                out += more

            return evaluate

        return SemilocalFunctional(max(self.family, other.family), self.spins, evaluator)


@compiled
def fill_variables(density: Floats, out: Floats) -> None:
    """From the density, (spin, field, point), to the variables, (variable, point), with σ_st = ∇ρ_s · ∇ρ_t."""
    spins = len(density)
    for s in range(spins):
        for p in range(out.shape[1]):
            out[s, p], out[3 * spins - 1 + s, p] = density[s, RHO, p], density[s, TAU, p]
        for t in range(s, spins):
            a, b = density[s], density[t]
            for p in range(out.shape[1]):
                out[spins + s + t, p] = a[1, p] * b[1, p] + a[2, p] * b[2, p] + a[3, p] * b[3, p]


@compiled
def fill_potential(density: Floats, derivatives: Floats, weights: Floats, out: Floats) -> None:
    """The derivatives of Σ w e in the density, (spin, field, point), from an evaluator's (1 + variable, point).

    ∂e/∂∇ρ_α = 2 (∂e/∂σ_αα) ∇ρ_α + (∂e/∂σ_αβ) ∇ρ_β
    """
    spins = len(density)
    for s in range(spins):
        for p in range(len(weights)):
            out[s, RHO, p] = weights[p] * derivatives[1 + s, p]
            out[s, TAU, p] = weights[p] * derivatives[3 * spins + s, p]
        for axis in range(1, 4):
            for p in range(len(weights)):
                out[s, axis, p] = 2.0 * weights[p] * derivatives[1 + spins + 2 * s, p] * density[s, axis, p]
            if spins == 2:
                for p in range(len(weights)):
                    out[s, axis, p] += weights[p] * derivatives[1 + _SIGMA_AB, p] * density[1 - s, axis, p]
