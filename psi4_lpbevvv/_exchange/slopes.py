"""First and second derivatives of three-centre integrals in the centres, for the nuclear Hessian.

A product of primitives with the exponents a and b, on the centres A and B, is Σ_t E_t Λ_t. With s = a/(a + b),

    ∂/∂A = s W + D        ∂/∂B = (1 − s) W − D        ∂/∂(centre of P) = −W

where W moves the whole product, which raises t on that axis, and D is the derivative of E in A − B.
"""

import numpy as np

from .._gaussians.hermite import X, Y, Z, count_up_to
from .._support.arrays import Floats, Ints, scratch
from .._support.jit import borrowing, compiled
from .._support.simd import add_product, add_scaled, load, store, summed, zeros
from .lanes import LANES, scaled
from .pairs import ShellPairs, expansion, primitive_pairs
from .three_centre import (
    CODE,
    Densities,
    FittingSide,
    buffers,
    fill_densities,
    fill_totals,
    hermite_integrals,
    product_centres,
)

_RAISED = (X, Y, Z)
_SECOND = ((4, 5, 6), (5, 7, 8), (6, 8, 9))  # Among the derivatives of E.


@compiled
def add_slopes(pairs: ShellPairs, side: FittingSide, operators: Floats, places: Ints, out: Floats) -> None:
    """Add ∂(μν|P)/∂A, for the centre A of μ alone, to out[operator, axis, places[row], fitting function]."""
    lanes, shells = side.lanes, pairs.shells
    work, recurred, hermite, totals = buffers(pairs, 0, len(pairs.members), side, 1, 3)
    for pair in range(len(pairs.members)):
        first, second = pairs.members[pair, 0], pairs.members[pair, 1]
        products = primitive_pairs(shells, first, second, pairs.threshold)
        of_values = expansion(shells, first, second, products, side.ranks, 3)
        centres, degree = product_centres(pairs, pair, products), shells.l[first] + shells.l[second] + 1
        rows = of_values.shape[2]
        coefficients = np.zeros((len(products), 3 * rows, count_up_to(degree)))
        for product, axis, row, index in np.ndindex(len(products), 3, rows, of_values.shape[3]):
            share = products[product, 0] / (products[product, 0] + products[product, 1])
            raised = side.ranks[side.steps[index, CODE] + _RAISED[axis]]
            coefficients[product, axis * rows + row, raised] += share * of_values[0, product, row, index]
            coefficients[product, axis * rows + row, index] += of_values[1 + axis, product, row, index]
        for group in range(len(lanes.filled)):
            columns = lanes.first_column[group + 1] - lanes.first_column[group]
            functions = lanes.functions[lanes.first_column[group] :]
            for operator in range(len(operators)):
                fill_totals(
                    coefficients, centres, operators[operator], degree, side, group, work, recurred, hermite, totals
                )
                for axis, row in np.ndindex(3, rows):
                    target, start = (
                        out[operator, axis, places[pairs.first_row[pair] + row]],
                        (axis * rows + row) * columns,
                    )
                    for column in range(columns):
                        target[np.uint64(functions[column])] += totals[np.uint64(start + column)]


@compiled
def add_hessian(
    pairs: ShellPairs,
    span: tuple[int, int, int, int],
    side: FittingSide,
    operators: Floats,
    given: Densities,
    out: Floats,
) -> None:
    """Add the second derivatives of Σ Γ (μν|P) between different centres to `out`, (atom, 3, atom, 3), each once.

    The arguments are those of add_gradient(). completed() gives the rest.
    """
    (start, stop, first_group, last_group), lanes, shells = span, side.lanes, pairs.shells
    work, recurred, hermite, densities = buffers(pairs, start, stop, side, 2, 1)
    sums = scratch(2 * 9 * LANES)  # W_i W_j, and then W_i D_j, each at 3i + j.
    for pair in range(start, stop):
        first, second = pairs.members[pair, 0], pairs.members[pair, 1]
        a, b, products = (
            shells.atom[first],
            shells.atom[second],
            primitive_pairs(shells, first, second, pairs.threshold),
        )
        coefficients = expansion(
            shells, first, second, products, side.ranks, 0 if a == b else 9
        )  # D cancels on one atom.
        centres, degree = product_centres(pairs, pair, products), shells.l[first] + shells.l[second]
        by_coefficient, between = np.zeros(coefficients.shape[1:]), np.zeros(9 * LANES)
        with_fitting = np.empty(2 * 9 * LANES)  # ∂P_i ∂A_j, and then ∂P_i ∂B_j.
        for group in range(first_group, last_group):
            columns, with_fitting[:] = lanes.first_column[group + 1] - lanes.first_column[group], 0.0
            for operator in range(len(operators)):
                fill_densities(pairs, pair, span, side, group, operators, operator, given, densities)
                for product in range(len(products)):
                    hermite_integrals(
                        centres, product, operators[operator], degree + 2, side, group, work, recurred, hermite
                    )
                    _contract(coefficients, product, side, columns, densities, hermite, sums, by_coefficient)
                    s = products[product, 0] / (products[product, 0] + products[product, 1])
                    for i, j in np.ndindex(3, 3):
                        at, other = (3 * i + j) * LANES, (9 + 3 * i + j) * LANES
                        ww, wd = load(sums, at, LANES), load(sums, other, LANES)
                        dw = load(sums, (9 + 3 * j + i) * LANES, LANES)
                        store(with_fitting, at, add_scaled(add_scaled(load(with_fitting, at, LANES), -s, ww), -1.0, wd))
                        total = add_scaled(load(with_fitting, other, LANES), s - 1.0, ww)
                        store(with_fitting, other, add_scaled(total, 1.0, wd))
                        total = add_scaled(add_scaled(scaled(s * (1.0 - s), ww), -s, wd), 1.0 - s, dw)
                        store(between, at, add_scaled(load(between, at, LANES), 1.0, total))
            for lane, i, j in np.ndindex(LANES, 3, 3):
                out[lanes.atoms[group, lane], i, a, j] += with_fitting[(3 * i + j) * LANES + lane]
                out[lanes.atoms[group, lane], i, b, j] += with_fitting[(9 + 3 * i + j) * LANES + lane]
        if a != b:
            for i, j in np.ndindex(3, 3):
                dd = np.vdot(by_coefficient.ravel(), coefficients[_SECOND[i][j]].ravel())
                out[a, i, b, j] += summed(load(between, (3 * i + j) * LANES, LANES)) - dd


@borrowing
def _contract(
    coefficients: Floats,
    product: int,
    side: FittingSide,
    columns: int,
    densities: Floats,
    hermite: Floats,
    sums: Floats,
    by_coefficient: Floats,
) -> None:
    """For one product, fill `sums` with W_i W_j and W_i D_j of Σ Γ E (Λ_t|P), lane by lane.

    Add Σ_P Γ (Λ_t|P) to by_coefficient[product, row, t]. Without derivatives of E, only W_i W_j is computed.
    """
    derivatives, _, rows, indices = coefficients.shape
    for place in range(0, 2 * 9 * LANES, LANES):
        store(sums, place, zeros(LANES))
    for index in range(indices):
        code = side.steps[index, CODE]
        for column in range(0, columns, LANES):
            for derivative in range(min(derivatives, 4)):
                total = zeros(LANES)
                for row in range(rows):
                    factor = coefficients[derivative, product, np.uint64(row), np.uint64(index)]
                    total = add_scaled(total, factor, load(densities, row * columns + column, LANES))
                for i in range(3):
                    if derivative:
                        at, raised = (9 + 3 * i + derivative - 1) * LANES, side.ranks[code + _RAISED[i]]
                        value = load(hermite, raised * columns + column, LANES)
                        store(sums, at, add_product(load(sums, at, LANES), total, value))
                        continue
                    for j in range(3):
                        at, raised = (3 * i + j) * LANES, side.ranks[code + _RAISED[i] + _RAISED[j]]
                        value = load(hermite, raised * columns + column, LANES)
                        store(sums, at, add_product(load(sums, at, LANES), total, value))
        for row in range(rows if derivatives > 1 else 0):
            total = zeros(LANES)
            for column in range(0, columns, LANES):
                value = load(hermite, index * columns + column, LANES)
                total = add_product(total, value, load(densities, row * columns + column, LANES))
            by_coefficient[product, np.uint64(row), np.uint64(index)] += summed(total)


def completed(between_centres: Floats) -> Floats:
    """The Hessian, (3 atoms, 3 atoms), from what add_hessian() adds. No integral changes if all atoms move alike."""
    out, atoms = between_centres + between_centres.transpose(2, 3, 0, 1), np.arange(len(between_centres))
    out[atoms, :, atoms] -= out.sum(axis=2)
    return out.reshape(3 * len(atoms), -1)
