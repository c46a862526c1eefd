"""Three-centre integrals (μν|P) of erf(ωr)/r and of 1/r, and their derivatives, by McMurchie–Davidson recursion.

Between Hermite Gaussians with the exponents p and q, a distance R apart, they are derivatives of

    2π^(5/2) (pq)^(−3/2) √α F₀(αR²)        1/α = 1/p + 1/q + 1/ω²

An *operator* is given by its 1/ω², which is zero for 1/r. Every inner loop runs over the lanes of fitting primitives.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._gaussians.hermite import DEGREES, X, Y, Z, count_up_to, ranks, recursion_steps
from .._gaussians.shells import Basis
from .._support.arrays import Floats, Ints, scratch
from .._support.jit import borrowing, compiled
from .._support.simd import add_product, add_scaled, load, store, summed, zeros
from . import boys
from .boys import ARGUMENT, fill_boys
from .lanes import LANES, VALUES, Lanes, in_lanes, scaled, times
from .pairs import ShellPairs, expansion, primitive_pairs

# Places in the work array. The first five hold a layer's values.
_X, _Y, _Z, _INVERSE, _WEIGHT, _RATIO, _BASE = range(boys.WORK, boys.WORK + 7 * LANES, LANES)
# The columns of a step of the recursion to the Hermite index t: its code, the axis, the ranks of t − 1 and t − 2 on
# that axis, and the number t − 1.
CODE, _AXIS, _ONE_BELOW, _TWO_BELOW, _T_MINUS_ONE = range(5)


class FittingSide(NamedTuple):
    """The fitting basis, and the tables of the recursion."""

    lanes: Lanes
    boys: Floats
    steps: Ints  # (Hermite index by rising degree, column)
    ranks: Ints  # The place in `steps` of each code.
    most_hermite: int  # The highest degree of the fitting basis.

    @classmethod
    def of(cls, basis: Basis, most_columns: float = math.inf) -> "FittingSide":
        steps = recursion_steps().copy()
        steps[:, [_ONE_BELOW, _TWO_BELOW]] = ranks()[steps[:, [_ONE_BELOW, _TWO_BELOW]]]
        return cls(in_lanes(basis, most_columns), boys.taylor_table(), steps, ranks(), basis.highest_l)


class Derivative(NamedTuple):
    """A kernel such as add_gradient(), and the shape of what it adds to."""

    add: Callable[..., None]
    shape: tuple[int, ...]


class Densities(NamedTuple):
    """The factor Γ of each integral: values[operator, places[row], column], plus matrix[row] · vector[column] for 1/r.

    The rows and the columns count from the first of a call.
    """

    values: Floats
    places: Ints
    matrix: Floats
    vector: Floats


@compiled
def add_integrals(pairs: ShellPairs, start: int, stop: int, side: FittingSide, operators: Floats, out: Floats) -> None:
    """Add the integrals of a range of pairs to `out`, (operator, row of that range, fitting function).

    (μν|P) = Σ_products Σ_t E[μν, t] (Λ_t|P), with the Hermite Gaussians Λ_t of a product of two primitives.
    """
    lanes, shells = side.lanes, pairs.shells
    work, recurred, hermite, totals = buffers(pairs, start, stop, side, 0, 1)
    for pair in range(start, stop):
        first, second = pairs.members[pair, 0], pairs.members[pair, 1]
        products = primitive_pairs(shells, first, second, pairs.threshold)
        coefficients = expansion(shells, first, second, products, side.ranks, 0)[0]
        centres, degree = product_centres(pairs, pair, products), shells.l[first] + shells.l[second]
        rows = coefficients.shape[1]
        for group in range(len(lanes.filled)):
            columns = lanes.first_column[group + 1] - lanes.first_column[group]
            for operator in range(len(operators)):
                fill_totals(
                    coefficients, centres, operators[operator], degree, side, group, work, recurred, hermite, totals
                )
                for row in range(rows):
                    target = np.uint64(pairs.first_row[pair] - pairs.first_row[start] + row)
                    for column in range(columns):
                        function = np.uint64(lanes.functions[np.uint64(lanes.first_column[group] + column)])
                        out[operator, target, function] += totals[np.uint64(row * columns + column)]


@compiled
def add_gradient(
    pairs: ShellPairs,
    span: tuple[int, int, int, int],
    side: FittingSide,
    operators: Floats,
    given: Densities,
    out: Floats,
) -> None:
    """Add the derivative of Σ density · integral in the atoms to `out`, (atom, 3).

    `span` is a range of pairs and a range of groups. A product of primitives with the exponents a and b, on the
    centres A and B, gives Σ Γ[μν, P] E[μν, t] (Λ_t|P) for the densities Γ. Its derivatives are

        whole = Σ Γ E (Λ_{t+1}|P)              as the product moves, with t raised on that axis
        apart = Σ Γ ∂E/∂(A − B) (Λ_t|P)        as its two centres move against each other

        ∂/∂A = a/(a + b) whole + apart,    ∂/∂B = b/(a + b) whole − apart,    ∂/∂(centre of P) = −whole
    """
    (start, stop, first_group, last_group), lanes, shells = span, side.lanes, pairs.shells
    work, recurred, hermite, densities = buffers(pairs, start, stop, side, 1, 1)
    on_lanes = np.zeros((last_group - first_group) * 3 * LANES)
    for pair in range(start, stop):
        first, second = pairs.members[pair, 0], pairs.members[pair, 1]
        products = primitive_pairs(shells, first, second, pairs.threshold)
        coefficients = expansion(shells, first, second, products, side.ranks, 3)
        centres, degree = product_centres(pairs, pair, products), shells.l[first] + shells.l[second]
        _, _, rows, indices = coefficients.shape
        by_coefficient, on_products = np.zeros(coefficients.shape[1:]), np.zeros((len(products), 3))
        on_two_atoms = shells.atom[first] != shells.atom[second]  # Otherwise `apart` cancels.
        for group in range(first_group, last_group):
            columns = lanes.first_column[group + 1] - lanes.first_column[group]
            own = 3 * (group - first_group) * LANES
            for operator in range(len(operators)):
                fill_densities(pairs, pair, span, side, group, operators, operator, given, densities)
                for product in range(len(products)):
                    hermite_integrals(
                        centres, product, operators[operator], degree + 1, side, group, work, recurred, hermite
                    )
                    x, y, z = zeros(LANES), zeros(LANES), zeros(LANES)
                    for index in range(indices):
                        code = side.steps[index, CODE]
                        for column in range(0, columns, LANES):
                            total = zeros(LANES)
                            for row in range(rows):
                                factor = coefficients[0, product, np.uint64(row), np.uint64(index)]
                                total = add_scaled(total, factor, load(densities, row * columns + column, LANES))
                            x = add_product(x, total, load(hermite, side.ranks[code + X] * columns + column, LANES))
                            y = add_product(y, total, load(hermite, side.ranks[code + Y] * columns + column, LANES))
                            z = add_product(z, total, load(hermite, side.ranks[code + Z] * columns + column, LANES))
                        if not on_two_atoms:
                            continue
                        for row in range(rows):
                            total = zeros(LANES)
                            for column in range(0, columns, LANES):
                                value = load(hermite, index * columns + column, LANES)
                                total = add_product(total, value, load(densities, row * columns + column, LANES))
                            by_coefficient[product, np.uint64(row), np.uint64(index)] += summed(total)
                    for axis, slope in enumerate((x, y, z)):
                        on_products[product, axis] += summed(slope)
                        place = own + axis * LANES
                        store(on_lanes, place, add_scaled(load(on_lanes, place, LANES), -1.0, slope))
        for product in range(len(products)):
            share = products[product, 0] / (products[product, 0] + products[product, 1])
            for axis in range(3):
                apart = 0.0
                for row in range(rows):
                    for index in range(indices):
                        apart += by_coefficient[product, row, index] * coefficients[1 + axis, product, row, index]
                out[shells.atom[first], axis] += share * on_products[product, axis] + apart
                out[shells.atom[second], axis] += (1.0 - share) * on_products[product, axis] - apart
    by_group = on_lanes.reshape(last_group - first_group, 3, LANES)
    for group, axis, lane in np.ndindex(by_group.shape):
        out[lanes.atoms[first_group + group, lane], axis] += by_group[group, axis, lane]


@borrowing
def fill_totals(
    coefficients: Floats,
    centres: Floats,
    operator: float,
    degree: int,
    side: FittingSide,
    group: int,
    work: Floats,
    recurred: Floats,
    hermite: Floats,
    out: Floats,
) -> None:
    """Σ_product Σ_t coefficients[product, row, t] (Λ_t|P) for the P of a group, into `out`, (row, column), flat."""
    products, rows, indices = coefficients.shape
    columns = side.lanes.first_column[group + 1] - side.lanes.first_column[group]
    for place in range(0, rows * columns, LANES):
        store(out, place, zeros(LANES))
    for product in range(products):
        hermite_integrals(centres, product, operator, degree, side, group, work, recurred, hermite)
        for row in range(0, rows, 3):  # Three sums at once keep the processor busy. The last row may be repeated.
            r0, r1, r2 = row, min(row + 1, rows - 1), min(row + 2, rows - 1)
            for column in range(0, columns, LANES):
                a, b = load(out, r0 * columns + column, LANES), load(out, r1 * columns + column, LANES)
                c = load(out, r2 * columns + column, LANES)
                for index in range(indices):
                    value, at = load(hermite, index * columns + column, LANES), np.uint64(index)
                    a = add_scaled(a, coefficients[np.uint64(product), np.uint64(r0), at], value)
                    b = add_scaled(b, coefficients[np.uint64(product), np.uint64(r1), at], value)
                    c = add_scaled(c, coefficients[np.uint64(product), np.uint64(r2), at], value)
                store(out, r0 * columns + column, a)
                store(out, r1 * columns + column, b)
                store(out, r2 * columns + column, c)


@borrowing
def fill_densities(
    pairs: ShellPairs,
    pair: int,
    span: tuple[int, int, int, int],
    side: FittingSide,
    group: int,
    operators: Floats,
    operator: int,
    given: Densities,
    out: Floats,
) -> None:
    """The Γ of a pair and a group within a span, into `out`, (row, column), flat."""
    starts, values = side.lanes.first_column, given.values
    columns, offset = starts[group + 1] - starts[group], starts[group] - starts[span[2]]
    # Two different shells stand for their mirror image too.
    multiplicity = 1.0 if pairs.members[pair, 0] == pairs.members[pair, 1] else 2.0
    for row in range(pairs.first_row[pair + 1] - pairs.first_row[pair]):
        at = pairs.first_row[pair] - pairs.first_row[span[0]] + row
        source = (operator * given.values.shape[1] + given.places[at]) * given.values.shape[2] + offset
        factor = given.matrix[at] if operators[operator] == 0.0 else 0.0  # Coulomb has only 1/r.
        for column in range(0, columns, LANES):
            value = add_scaled(load(values, source + column, LANES), factor, load(given.vector, offset + column, LANES))
            store(out, row * columns + column, scaled(multiplicity, value))


@compiled
def buffers(
    pairs: ShellPairs, start: int, stop: int, side: FittingSide, order: int, copies: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """The work array, room for R_tuv and (Hermite index, column) up to an order of derivative, and (rows, column)."""
    degree = rows = columns = 0
    for pair in range(start, stop):
        degree = max(degree, order + pairs.shells.l[pairs.members[pair, 0]] + pairs.shells.l[pairs.members[pair, 1]])
        rows = max(rows, pairs.first_row[pair + 1] - pairs.first_row[pair])
    for group in range(len(side.lanes.filled)):
        columns = max(columns, side.lanes.first_column[group + 1] - side.lanes.first_column[group])
    work, recurred = scratch(_BASE + DEGREES * LANES), scratch(count_up_to(degree + side.most_hermite) * LANES)
    return work, recurred, scratch(count_up_to(degree) * columns), scratch(copies * rows * columns)


@compiled
def product_centres(pairs: ShellPairs, pair: int, products: Floats) -> Floats:
    """x, y, z and 1/p of each product of primitives, (product, 4)."""
    out, first, second = np.empty((len(products), 4)), pairs.members[pair, 0], pairs.members[pair, 1]
    for k in range(len(products)):
        out[k, 3] = 1.0 / (products[k, 0] + products[k, 1])
        for axis in range(3):
            start = pairs.shells.centres[first, axis]
            out[k, axis] = start + products[k, 1] * out[k, 3] * (pairs.shells.centres[second, axis] - start)
    return out


@borrowing
def hermite_integrals(
    centres: Floats,
    product: int,
    operator: float,
    degree: int,
    side: FittingSide,
    group: int,
    work: Floats,
    recurred: Floats,
    out: Floats,
) -> None:
    """(Λ_t|P) for one product's Λ_t up to a degree and the functions P of a group, into `out`, (t, column), flat.

    Rⁿ(0) = weight √α (−2α)ⁿ F_n(αR²)
    Rⁿ(t) = x Rⁿ⁺¹(t − 1) + (t − 1) Rⁿ⁺¹(t − 2)      on one axis, in place in `recurred`
    (Λ_t|P) = Σ_s factor_s R⁰(t + s)                  over the Hermite terms s of P
    """
    lanes, steps, indices = side.lanes, side.steps, count_up_to(degree)
    columns = lanes.first_column[group + 1] - lanes.first_column[group]
    x, y, z, inverse = centres[product, 0], centres[product, 1], centres[product, 2], centres[product, 3] + operator
    for layer in range(lanes.first_layer[group], lanes.first_layer[group + 1]):
        for row in range(VALUES):
            store(work, _X + row * LANES, load(lanes.values, (layer * VALUES + row) * LANES, LANES))
        for k in range(LANES):
            work[_X + k], work[_Y + k], work[_Z + k] = x - work[_X + k], y - work[_Y + k], z - work[_Z + k]
            alpha = 1.0 / (inverse + work[_INVERSE + k])
            work[ARGUMENT + k] = alpha * (work[_X + k] ** 2 + work[_Y + k] ** 2 + work[_Z + k] ** 2)
            work[_WEIGHT + k], work[_RATIO + k] = work[_WEIGHT + k] * math.sqrt(alpha), -2.0 * alpha
        _recur(degree + lanes.degree[layer], side.boys, steps, work, recurred)
        for column in range(0, columns, LANES):
            polynomial = lanes.first_polynomial[layer] + column // LANES
            first, last = lanes.first_term[polynomial], lanes.first_term[polynomial + 1]
            if layer == lanes.first_layer[group]:
                for index in range(indices):
                    store(out, index * columns + column, zeros(LANES))
            for term in range(np.uint64(first), np.uint64(last)):
                code, factor = lanes.codes[term], lanes.factors[term]
                for index in range(indices):
                    value = load(recurred, side.ranks[np.uint64(code + steps[np.uint64(index), CODE])] * LANES, LANES)
                    place = index * columns + column
                    store(out, place, add_scaled(load(out, place, LANES), factor, value))


@borrowing
def _recur(top: int, table: Floats, steps: Ints, work: Floats, out: Floats) -> None:
    """R⁰(t) up to a degree, for the distances, arguments and weights in `work`."""
    fill_boys(top, table, work, out)
    weight = load(work, _WEIGHT, LANES)
    for n in range(top + 1):
        store(work, _BASE + n * LANES, times(weight, load(out, n * LANES, LANES)))
        weight = times(weight, load(work, _RATIO, LANES))
    for n in range(top, -1, -1):
        for step in range(count_up_to(top - n) - 1, 0, -1):
            at = np.uint64(step)
            value = scaled(float(steps[at, _T_MINUS_ONE]), load(out, steps[at, _TWO_BELOW] * LANES, LANES))
            one_below = load(out, steps[at, _ONE_BELOW] * LANES, LANES)
            distance = load(work, _X + steps[at, _AXIS] * LANES, LANES)
            store(out, step * LANES, add_product(value, distance, one_below))
        store(out, 0, load(work, _BASE + n * LANES, LANES))
