"""Second derivatives of a semilocal functional, point by point, from differences of its first derivatives.

Psi4 has no second derivatives of a meta-GGA. Differences serve every functional alike, with whatever parameters it
was given.

SCAN and its like depend on the excess of τ over Weizsäcker's τ_W = σ/8ρ, on a scale that in the tail of a density is
orders of magnitude below τ. So the steps are taken in *excess variables*, which change that excess only one at a time:

    t = τ − τ_W in the place of each τ        u = τ_W[ρ_α] + τ_W[ρ_β] − τ_W[ρ_α + ρ_β] in the place of σ_αβ

Neither can be negative, and Libxc cuts off there, so all steps go upwards.
"""

import numpy as np

from .._grid.density import FIELDS
from .._support.arrays import Floats
from .functional import GGA, LDA, META_GGA, Evaluator, SemilocalFunctional

_STEP = 2e-5  # Relative.
_LEAST_DENSITY = 1e-40
_UNIFORM_GAS = 0.3 * (3.0 * np.pi**2) ** (2.0 / 3.0)  # τ / ρ^(5/3)
_U = 3  # Its row, with two spins.
# The rows that each family depends on, for one spin and for two: ρ, t, u and σ. A mixed derivative is taken from the
# step in the row that comes first, since a step in σ vanishes with σ and is the noisiest.
_STEPPED = {
    LDA: ((0,), (0, 1)),
    GGA: ((0, 1), (0, 1, _U, 2, 4)),
    META_GGA: ((0, 2, 1), (0, 1, 5, 6, _U, 2, 4)),
}


def kernel_of(functional: SemilocalFunctional, evaluate: Evaluator, density: Floats) -> Floats:
    """The host's second derivatives, or else ours from one thread's evaluator."""
    return functional.kernel(density) if functional.kernel else second_derivatives(evaluate, functional.family, density)


def second_derivatives(evaluate: Evaluator, family: int, density: Floats) -> Floats:
    """The second derivatives of the energy per volume in `density`, (spin, field, point), with ρ, ∇ρ and τ.

    The result is (spin, field, spin, field, point). One spin stands for the total density.
    """
    spins, _, points = density.shape
    rho, gradient = np.maximum(density[:, 0], _LEAST_DENSITY), density[:, 1:4]
    first, second = _differences(evaluate, family, _excess_variables(rho, gradient, density[:, 4]))

    # The chain rule. `slopes` are the derivatives of the variables in the density. `out` starts with their curvature.
    slopes, out = np.zeros((len(first), *density.shape)), np.zeros((spins, FIELDS, spins, FIELDS, points))

    def add_weizsaecker(row: int, sign: float, members: slice) -> None:
        """The variable of a row holds ±τ_W of the density of some spins."""
        total = rho[members].sum(axis=0)
        logarithmic = gradient[members].sum(axis=0) / total
        square, factor = _squared(logarithmic), sign * first[row] / (4.0 * total)
        slopes[row, members, 0] -= sign * square / 8.0
        slopes[row, members, 1:4] += sign * logarithmic / 4.0
        out[members, 0, members, 0] += factor * square
        for axis in range(1, 4):
            out[members, 0, members, axis] -= factor * logarithmic[axis - 1]
            out[members, axis, members, 0] -= factor * logarithmic[axis - 1]
            out[members, axis, members, axis] += factor

    for spin in range(spins):
        of_sigma, of_t = spins + 2 * spin, 3 * spins - 1 + spin
        slopes[spin, spin, 0] = slopes[of_t, spin, 4] = 1.0
        slopes[of_sigma, spin, 1:4] = 2.0 * gradient[spin]
        for axis in range(1, 4):
            out[spin, axis, spin, axis] += 2.0 * first[of_sigma]
        add_weizsaecker(of_t, -1.0, slice(spin, spin + 1))
        if spins == 2:
            add_weizsaecker(_U, 1.0, slice(spin, spin + 1))
    if spins == 2:
        add_weizsaecker(_U, -1.0, slice(None))
    out += np.einsum("isap,itbp->satbp", slopes, np.einsum("ijp,jtbp->itbp", second, slopes))
    return out


def _excess_variables(rho: Floats, gradient: Floats, tau: Floats) -> Floats:
    """In the order of a functional's variables."""
    sigma = [_squared(of_spin) for of_spin in gradient]
    excess = np.maximum(tau - np.array(sigma) / (8.0 * rho), 0.0)
    if len(rho) == 2:
        sigma.insert(
            1, rho[0] * rho[1] / (8.0 * rho.sum(axis=0)) * _squared(gradient[0] / rho[0] - gradient[1] / rho[1])
        )
    return np.concatenate([rho, sigma, excess])


def _differences(evaluate: Evaluator, family: int, variables: Floats) -> tuple[Floats, Floats]:
    """The first and second derivatives in the excess variables: (variable, point) and (variable, variable, point)."""
    rho, sigma, excess = _parts(variables)
    # An excess varies on the scale of the uniform gas's τ, and a function of τ itself on that of τ_W.
    uniform, weizsaecker = _UNIFORM_GAS * rho * np.cbrt(len(rho) * rho) ** 2, sigma[::2] / (8.0 * rho)
    steps = _STEP * np.concatenate([rho, sigma, excess + np.minimum(uniform, weizsaecker)])
    if len(rho) == 2:
        steps[_U] += _STEP * np.minimum(uniform.sum(axis=0), weizsaecker.sum(axis=0))
    first, second = _first_derivatives(evaluate, variables), np.zeros((len(variables), *variables.shape))
    for row in reversed(_STEPPED[family][len(rho) - 1]):
        moved = variables.copy()
        moved[row] += steps[row]
        near = _first_derivatives(evaluate, moved)
        moved[row] += steps[row]
        change = _one_sided(near - first, _first_derivatives(evaluate, moved) - near)
        second[row] = second[:, row] = np.divide(change, steps[row], out=np.zeros_like(change), where=steps[row] > 0.0)
    return first, second


def _one_sided(near: Floats, far: Floats) -> Floats:
    """The change in one step, from two in a row. If one of them jumps over a threshold of Libxc's, it is the other."""
    smaller = np.where(np.abs(near) < np.abs(far), near, far)
    return np.where(np.abs(near - far) < np.abs(smaller), 1.5 * near - 0.5 * far, smaller)


def _first_derivatives(evaluate: Evaluator, variables: Floats) -> Floats:
    """In the excess variables. With two spins, σ_αβ = 4 (ρ_β τ_W[ρ_α] + ρ_α τ_W[ρ_β] − ρ u)."""
    usual, out = variables.copy(), np.zeros((1 + len(variables), variables.shape[1]))
    rho, sigma, tau = _parts(usual)
    weizsaecker = sigma[::2] / (8.0 * rho)
    tau += weizsaecker
    if len(rho) == 2:
        sigma[1] = 4.0 * (rho[::-1] * weizsaecker - rho * variables[_U]).sum(axis=0)
    evaluate(usual, out)
    by_rho, by_sigma, by_tau = _parts(out[1:])
    by_weizsaecker = by_tau
    if len(rho) == 2:
        by_weizsaecker = by_tau + 4.0 * rho[::-1] * by_sigma[1]
        by_rho += 4.0 * (weizsaecker[::-1] - variables[_U]) * by_sigma[1]
        by_sigma[1] *= -4.0 * rho.sum(axis=0)
    by_rho -= by_weizsaecker * weizsaecker / rho
    by_sigma[::2] += by_weizsaecker / (8.0 * rho)
    return out[1:]


def _parts(rows: Floats) -> list[Floats]:
    """Views of the rows that belong to ρ, to σ and to τ."""
    spins = 1 if len(rows) == 3 else 2
    return [rows[:spins], rows[spins:-spins], rows[-spins:]]


def _squared(vectors: Floats) -> Floats:
    return np.einsum("cp,cp->p", vectors, vectors)  # type: ignore[no-any-return]
