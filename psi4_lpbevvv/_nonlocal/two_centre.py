"""Two-centre integrals of the overlap and of u₀, u₁ and u₂, and their derivatives, by McMurchie–Davidson.

Operator 0 is the overlap and operator 1 + n is u_n. Between s functions with exponents a and b at distance R,

    overlap = (π/(a + b))^(3/2) exp(−ξR²),   ξ = ab/(a + b)
    u_n     = π³ / ((n + 2)! (ab)^(3/2) β³) · U_{0,n+2}(R²/β, ξβ)
"""

import math
from typing import NamedTuple

import numpy as np

from .._gaussians.hermite import DEGREES, HermiteShells, X, Y, Z, count_up_to, hermite_shells, recursion_steps
from .._gaussians.shells import Basis
from .._support.arrays import Floats, Ints
from .._support.jit import compiled, inlined
from .._support.threads import ThreadPool
from .umn import NODES, fill_umn

_NOTHING = np.zeros((0, 0, 0))
_NO_OVERLAP = 36.0  # ξR² beyond which two shells overlap by less than about 1e-13.


class _Integrand(NamedTuple):
    """A basis and the operators between its functions. With a β of zero, there is only the overlap."""

    centres: Floats
    shells: HermiteShells
    steps: Ints
    beta: float


class _Factors(NamedTuple):
    """What gradient() contracts the derivatives with. Each is (operator, function, column)."""

    left: Floats
    right: Floats
    right_is_identity: bool  # Then `right` has no columns.


class _Buffers(NamedTuple):
    """A thread's arrays for one pair of Hermite shells."""

    separation: Floats
    nodes: Floats  # Scratch for the quadrature of U_mn.
    umn: Floats  # (m, n − 2)
    base: Floats  # Between s functions, (m, operator).
    hermite: Floats  # The integrals between Hermite Gaussians, (code, operator).


def overlap(basis: Basis, pool: ThreadPool) -> Floats:
    """S, (function, function)."""
    return matrices(basis, None, pool)[0]  # type: ignore[no-any-return]


def matrices(basis: Basis, beta: float | None, pool: ThreadPool) -> Floats:
    """The overlap and, given β, the three u_n: (operator, function, function)."""
    out = pool.zeros(1 if beta is None else 4, basis.size, basis.size)
    integrand = _Integrand(basis.centres, hermite_shells(basis), recursion_steps(), beta or 0.0)
    unused = _Factors(_NOTHING, _NOTHING, False)
    pool.map(lambda atom: _atom_rows(atom, integrand, 0, unused, out), reversed(range(len(basis.atoms))))
    pool.map(_mirror, out)
    return out


def overlap_gradient(basis: Basis, matrix: Floats, pool: ThreadPool) -> Floats:
    """The derivative in the centres, (atom, 3), of tr(DS) for a symmetric matrix D."""
    return gradient(basis, None, matrix[None], None, pool)


def gradient(basis: Basis, beta: float | None, left: Floats, right: Floats | None, pool: ThreadPool) -> Floats:
    """The derivative in the centres, (atom, 3), of Σ left[o, f, r] · matrices[o, f, g] · right[o, g, r].

    A `right` of None stands for the identity.
    """
    integrand = _Integrand(basis.centres, hermite_shells(basis), recursion_steps(), beta or 0.0)
    factors = _Factors(
        np.ascontiguousarray(left), _NOTHING if right is None else np.ascontiguousarray(right), right is None
    )

    def of_atom(atom: int) -> Floats:
        out = np.zeros((1, len(basis.atoms), 3))
        _atom_rows(atom, integrand, 1, factors, out)
        return out

    return np.sum(pool.map(of_atom, reversed(range(len(basis.atoms)))), axis=(0, 1))  # type: ignore[no-any-return]


@compiled
def _atom_rows(atom: int, integrand: _Integrand, derivative: int, factors: _Factors, out: Floats) -> None:
    """The integrals I[o, f, g] between the functions f of one atom and the functions g of it and of earlier atoms.

    With `derivative` 0, they are added to `out`, (operator, function, function), and the factors L and R are not used.
    With `derivative` 1, `out` is (1, atom, 3), and gets the derivative in the centres of Σ I[o, f, g]
    (L[o, f, r] R[o, g, r] + L[o, g, r] R[o, f, r]).
    """
    centres, shells, steps, beta = integrand
    operators = 4 if beta > 0.0 else 1
    separation, base, hermite = np.empty(3), np.empty((DEGREES, 4)), np.empty((DEGREES**3, 4))
    buffers = _Buffers(separation, np.empty((2, NODES)), np.empty((DEGREES, 3)), base, hermite)
    first, last = np.searchsorted(shells.atom, atom), np.searchsorted(shells.atom, atom + 1)
    for i in range(first, last):
        for j in range(first if derivative else last):
            if shells.first_function[j] > shells.first_function[i]:
                break
            for axis in range(3):
                separation[axis] = centres[atom, axis] - centres[shells.atom[j], axis]
            a, b = shells.smallest_exponent[i], shells.smallest_exponent[j]
            squared = separation[0] ** 2 + separation[1] ** 2 + separation[2] ** 2
            if operators == 1 and a * b * squared > (_NO_OVERLAP + shells.degree[i] + shells.degree[j]) * (a + b):
                continue
            degree = shells.degree[i] + shells.degree[j] + derivative
            _base_integrals(shells, i, j, degree, beta, buffers)
            _recur(base, degree, separation, steps, hermite)
            if derivative:
                _add_gradient(shells, i, j, hermite, factors, out)
            else:
                _add_integrals(shells, i, j, hermite, out)


@inlined
def _base_integrals(shells: HermiteShells, i: int, j: int, degree: int, beta: float, buffers: _Buffers) -> None:
    """(2 d/dR²)ᵐ of the integrals between the s parts of the Hermite shells i and j, as (m, operator)."""
    separation, nodes, umn, out, _ = buffers
    r2 = separation[0] ** 2 + separation[1] ** 2 + separation[2] ** 2
    for m in range(degree + 1):
        out[m, 0] = out[m, 1] = out[m, 2] = out[m, 3] = 0.0
    sign = -1.0 if shells.degree[j] % 2 else 1.0  # Moving the second centre is moving the first one back.
    for k in range(shells.first_primitive[i], shells.first_primitive[i + 1]):
        for n in range(shells.first_primitive[j], shells.first_primitive[j + 1]):
            a, b = shells.exponents[k], shells.exponents[n]
            weight, xi, width = (
                sign * shells.coefficients[k] * shells.coefficients[n],
                a * b / (a + b),
                math.pi / (a + b),
            )
            value = weight * width * math.sqrt(width) * math.exp(-xi * r2) if xi * r2 < 100.0 else 0.0
            for m in range(degree + 1):
                out[m, 0] += value
                value *= -2.0 * xi
            if beta > 0.0:
                fill_umn(degree, r2 / beta, xi * beta, nodes, umn)
                value = weight * (math.pi / beta) ** 3 / (a * b * math.sqrt(a * b))
                for m in range(degree + 1):
                    out[m, 1] += value * umn[m, 0] / 2.0
                    out[m, 2] += value * umn[m, 1] / 6.0
                    out[m, 3] += value * umn[m, 2] / 24.0
                    value *= -2.0 / beta


@inlined
def _recur(base: Floats, degree: int, separation: Floats, steps: Ints, out: Floats) -> None:
    """Rᵐ(t) = x Rᵐ⁺¹(t − 1) + (t − 1) Rᵐ⁺¹(t − 2), in place: from high indices down, one m at a time.

    The first argument is Rᵐ(0), (m, operator). `separation` is (3,), `steps` comes from recursion_steps(), and `out`
    gets R⁰, (code, operator).
    """
    for m in range(degree, -1, -1):
        for step in range(count_up_to(degree - m) - 1, 0, -1):
            code, x, below, lowest, times = (
                steps[step, 0],
                separation[steps[step, 1]],
                steps[step, 2],
                steps[step, 3],
                steps[step, 4],
            )
            for operator in range(4):
                out[code, operator] = x * out[below, operator] + times * out[lowest, operator]
        for operator in range(4):
            out[0, operator] = base[m, operator]


@inlined
def _combine(
    shells: HermiteShells, row: int, column: int, shift: int, hermite: Floats
) -> tuple[float, float, float, float]:
    """The four integrals between two functions. A `shift` of X, Y or Z gives their derivatives along that axis.

    Each is Σ_tu factor_t factor_u hermite[code_t + code_u + shift], where `hermite` is (code, operator).
    """
    s = u0 = u1 = u2 = 0.0
    for left in range(shells.first_term[row], shells.first_term[row + 1]):
        for right in range(shells.first_term[column], shells.first_term[column + 1]):
            factor, code = (
                shells.factors[left] * shells.factors[right],
                shells.codes[left] + shells.codes[right] + shift,
            )
            s += factor * hermite[code, 0]
            u0 += factor * hermite[code, 1]
            u1 += factor * hermite[code, 2]
            u2 += factor * hermite[code, 3]
    return s, u0, u1, u2


@inlined
def _add_integrals(shells: HermiteShells, i: int, j: int, hermite: Floats, out: Floats) -> None:
    """Add the integrals between the Hermite shells i and j to `out`, (operator, function, function)."""
    for f in range(shells.width[i]):
        for g in range(shells.width[j]):
            values = _combine(shells, shells.first_row[i] + f, shells.first_row[j] + g, 0, hermite)
            for operator in range(len(out)):
                out[operator, shells.first_function[i] + f, shells.first_function[j] + g] += values[operator]


@inlined
def _add_gradient(shells: HermiteShells, i: int, j: int, hermite: Floats, factors: _Factors, out: Floats) -> None:
    """Add the derivatives of those integrals, contracted with the factors, to `out`, (1, atom, 3)."""
    left, right, right_is_identity = factors
    for f in range(shells.width[i]):
        for g in range(shells.width[j]):
            row, column = shells.first_row[i] + f, shells.first_row[j] + g
            first, second = shells.first_function[i] + f, shells.first_function[j] + g
            slopes = (
                _combine(shells, row, column, X, hermite),
                _combine(shells, row, column, Y, hermite),
                _combine(shells, row, column, Z, hermite),
            )
            for operator in range(len(left)):
                weight = 2.0 * left[operator, first, second] if right_is_identity else 0.0
                for r in range(right.shape[2]):
                    weight += (
                        left[operator, first, r] * right[operator, second, r]
                        + left[operator, second, r] * right[operator, first, r]
                    )
                for axis in range(3):
                    out[0, shells.atom[i], axis] += weight * slopes[axis][operator]
                    out[0, shells.atom[j], axis] -= weight * slopes[axis][operator]


@compiled
def _mirror(matrix: Floats) -> None:
    """Copy the lower triangle of a matrix, (n, n), into the upper one, in strips that stay in the cache."""
    for strip in range(0, len(matrix), 16):
        for column in range(strip, len(matrix)):
            for row in range(strip, min(strip + 16, column)):
                matrix[row, column] = matrix[column, row]
