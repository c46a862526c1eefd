"""Two-centre integrals of the overlap and of u₀, u₁ and u₂, and their derivatives, by McMurchie–Davidson.

Operator 0 is the overlap and operator 1 + n is u_n. Between s functions with exponents a and b at distance R,

    overlap = (π/(a + b))^(3/2) exp(−ξR²),   ξ = ab/(a + b)
    u_n     = π³ / ((n + 2)! (ab)^(3/2) β³) · U_{0,n+2}(R²/β, ξβ)
"""

import math

import numpy as np

from .._support.arrays import Floats, Ints
from .._support.jit import compiled, inlined
from .._support.threads import Team
from .hermite import DEGREES, Pieces, X, Y, Z, pieces, recursion_steps
from .shells import Basis
from .umn import NODES, umn_ladder

_NOTHING = np.zeros((0, 0, 0))
_NO_OVERLAP = 36.0  # ξR² beyond which two shells overlap by less than about 1e-13.


def overlap(basis: Basis, team: Team) -> Floats:
    """S, (function, function)."""
    return matrices(basis, None, team)[0]  # type: ignore[no-any-return]


def matrices(basis: Basis, beta: float | None, team: Team) -> Floats:
    """The overlap and, given β, the three u_n: (operator, function, function)."""
    out = team.zeros(1 if beta is None else 4, basis.size, basis.size)
    expansion, steps = pieces(basis), recursion_steps()
    team.map(
        lambda atom: _atom_rows(atom, basis.centres, expansion, steps, beta or 0.0, _NOTHING, _NOTHING, out),
        reversed(range(len(basis.atoms))),
    )
    team.map(_mirror, out)
    return out


def overlap_gradient(basis: Basis, matrix: Floats, team: Team) -> Floats:
    """The derivative in the centres, (atom, 3), of tr(DS) for a symmetric matrix D."""
    return gradient(basis, None, matrix[None], _NOTHING, team)


def gradient(basis: Basis, beta: float | None, left: Floats, right: Floats, team: Team) -> Floats:
    """The derivative in the centres, (atom, 3), of Σ left[o, f, r] · matrices[o, f, g] · right[o, g, r].

    An empty `right` stands for the identity.
    """
    expansion, steps = pieces(basis), recursion_steps()
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)

    def of_atom(atom: int) -> Floats:
        out = np.zeros((1, len(basis.atoms), 3))
        _atom_rows(atom, basis.centres, expansion, steps, beta or 0.0, left, right, out)
        return out

    return np.sum(team.map(of_atom, reversed(range(len(basis.atoms)))), axis=(0, 1))  # type: ignore[no-any-return]


@compiled
def _atom_rows(
    atom: int, centres: Floats, p: Pieces, steps: Ints, beta: float, left: Floats, right: Floats, out: Floats
) -> None:
    """Pair one atom with itself and those before it: add to the matrices or, given `left`, to the gradient."""
    derivative = 1 if len(left) else 0
    operators = 4 if beta > 0.0 else 1
    ladder, hermite = np.empty((DEGREES, 4)), np.empty((DEGREES**3, 4))
    work, umn, separation = np.empty((2, NODES)), np.empty((DEGREES, 3)), np.empty(3)
    first, last = np.searchsorted(p.atom, atom), np.searchsorted(p.atom, atom + 1)
    for i in range(first, last):
        for j in range(first if derivative else last):
            if p.first_function[j] > p.first_function[i]:
                break
            for axis in range(3):
                separation[axis] = centres[atom, axis] - centres[p.atom[j], axis]
            a, b = p.smallest_exponent[i], p.smallest_exponent[j]
            squared = separation[0] ** 2 + separation[1] ** 2 + separation[2] ** 2
            if operators == 1 and a * b * squared > (_NO_OVERLAP + p.degree[i] + p.degree[j]) * (a + b):
                continue
            degree = p.degree[i] + p.degree[j] + derivative
            _contracted_ladder(p, i, j, degree, separation, beta, work, umn, ladder)
            _recur(ladder, degree, separation, steps, hermite)
            if derivative:
                _add_gradient(p, i, j, operators, hermite, left, right, out)
            else:
                _add_integrals(p, i, j, operators, hermite, out)


@inlined
def _contracted_ladder(
    p: Pieces, i: int, j: int, degree: int, separation: Floats, beta: float, work: Floats, umn: Floats, out: Floats
) -> None:
    """(2 d/dR²)ᵐ of the integrals between the s parts of two pieces, (m, operator)."""
    r2 = separation[0] ** 2 + separation[1] ** 2 + separation[2] ** 2
    for m in range(degree + 1):
        out[m, 0] = out[m, 1] = out[m, 2] = out[m, 3] = 0.0
    sign = -1.0 if p.degree[j] % 2 else 1.0  # Moving the second centre is moving the first one back.
    for k in range(p.first_primitive[i], p.first_primitive[i + 1]):
        for n in range(p.first_primitive[j], p.first_primitive[j + 1]):
            a, b = p.exponents[k], p.exponents[n]
            weight, xi, width = sign * p.coefficients[k] * p.coefficients[n], a * b / (a + b), math.pi / (a + b)
            value = weight * width * math.sqrt(width) * math.exp(-xi * r2) if xi * r2 < 100.0 else 0.0
            for m in range(degree + 1):
                out[m, 0] += value
                value *= -2.0 * xi
            if beta > 0.0:
                umn_ladder(degree, r2 / beta, xi * beta, work, umn)
                value = weight * (math.pi / beta) ** 3 / (a * b * math.sqrt(a * b))
                for m in range(degree + 1):
                    out[m, 1] += value * umn[m, 0] / 2.0
                    out[m, 2] += value * umn[m, 1] / 6.0
                    out[m, 3] += value * umn[m, 2] / 24.0
                    value *= -2.0 / beta


@inlined
def _recur(ladder: Floats, degree: int, separation: Floats, steps: Ints, out: Floats) -> None:
    """Rᵐ(t) = x Rᵐ⁺¹(t − 1) + (t − 1) Rᵐ⁺¹(t − 2), in place: from high indices down, one m at a time."""
    for m in range(degree, -1, -1):
        top = degree - m
        for s in range((top + 1) * (top + 2) * (top + 3) // 6 - 1, 0, -1):
            code, x, below, lowest, times = steps[s, 0], separation[steps[s, 1]], steps[s, 2], steps[s, 3], steps[s, 4]
            for o in range(4):
                out[code, o] = x * out[below, o] + times * out[lowest, o]
        for o in range(4):
            out[0, o] = ladder[m, o]


@inlined
def _combine(p: Pieces, row: int, column: int, shift: int, hermite: Floats) -> tuple[float, float, float, float]:
    s = u0 = u1 = u2 = 0.0
    for a in range(p.first_term[row], p.first_term[row + 1]):
        for b in range(p.first_term[column], p.first_term[column + 1]):
            factor, code = p.factors[a] * p.factors[b], p.codes[a] + p.codes[b] + shift
            s += factor * hermite[code, 0]
            u0 += factor * hermite[code, 1]
            u1 += factor * hermite[code, 2]
            u2 += factor * hermite[code, 3]
    return s, u0, u1, u2


@inlined
def _add_integrals(p: Pieces, i: int, j: int, operators: int, hermite: Floats, out: Floats) -> None:
    for f in range(p.width[i]):
        for g in range(p.width[j]):
            values = _combine(p, p.first_row[i] + f, p.first_row[j] + g, 0, hermite)
            for o in range(operators):
                out[o, p.first_function[i] + f, p.first_function[j] + g] += values[o]


@inlined
def _add_gradient(
    p: Pieces, i: int, j: int, operators: int, hermite: Floats, left: Floats, right: Floats, out: Floats
) -> None:
    for f in range(p.width[i]):
        for g in range(p.width[j]):
            row, column = p.first_row[i] + f, p.first_row[j] + g
            first, second = p.first_function[i] + f, p.first_function[j] + g
            slopes = (
                _combine(p, row, column, X, hermite),
                _combine(p, row, column, Y, hermite),
                _combine(p, row, column, Z, hermite),
            )
            for o in range(operators):
                weight = 0.0 if len(right) else 2.0 * left[o, first, second]
                for r in range(right.shape[2]):
                    weight += left[o, first, r] * right[o, second, r] + left[o, second, r] * right[o, first, r]
                for axis in range(3):
                    out[0, p.atom[i], axis] += weight * slopes[axis][o]
                    out[0, p.atom[j], axis] -= weight * slopes[axis][o]


@compiled
def _mirror(matrix: Floats) -> None:
    """Copy the lower triangle up, in strips that stay in the cache."""
    for strip in range(0, len(matrix), 16):
        for column in range(strip, len(matrix)):
            for row in range(strip, min(strip + 16, column)):
                matrix[row, column] = matrix[column, row]
