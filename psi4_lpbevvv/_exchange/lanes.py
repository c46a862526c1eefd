"""The fitting basis as groups of primitives of one kind, from any atoms. Each fills the lanes of a vector.

A fitting function is a short sum of Hermite Gaussians, so it needs no expansion coefficients. A *column* is one
function of one primitive: the columns of a group go function after function, with the lane running fastest.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._gaussians.hermite import hermite_shells
from .._gaussians.shells import Basis, offsets
from .._support.arrays import Floats, Ints
from .._support.jit import inlined
from .._support.simd import add_product, add_scaled, zeros

LANES = 16
VALUES = 5
"""The numbers for a primitive with the exponent q: x, y, z, 1/q, and its coefficient times ±2π^(5/2)/q^(3/2)."""


class Lanes(NamedTuple):
    """Function f of a group is the sum of the terms of polynomial first_polynomial + f, as in HermiteShells."""

    degree: Ints
    first_polynomial: Ints
    first_column: Ints
    values: Floats  # (group, value, lane), flat.
    atoms: Ints  # (group, lane)
    functions: Ints  # The fitting function of each column.
    first_term: Ints
    codes: Ints
    factors: Floats


@inlined
def times(first: Any, second: Any) -> Any:
    """The product of two vectors, lane by lane."""
    return add_product(zeros(LANES), first, second)


@inlined
def scaled(factor: float, vector: Any) -> Any:
    """The product of a number and a vector."""
    return add_scaled(zeros(LANES), factor, vector)


def in_lanes(basis: Basis) -> Lanes:
    shells = hermite_shells(basis)
    owners, q = np.repeat(np.arange(len(shells.atom)), np.diff(shells.first_primitive)), shells.exponents
    weights = 2.0 * math.pi**2.5 * (-1.0) ** shells.degree[owners] * shells.coefficients / q**1.5
    primitives = np.vstack([basis.centres[shells.atom[owners]].T, 1.0 / q, weights])
    values, members = [], []
    for kind in np.unique(shells.first_row):
        found = np.flatnonzero(shells.first_row[owners] == kind)
        for start in range(0, len(found), LANES):
            group = np.resize(found[start : start + LANES], LANES)
            members.append(owners[group])
            values.append(primitives[:, group])
            values[-1][-1, len(found) - start :] = 0.0  # Copies without weight fill the last group up.
    functions = [(np.arange(shells.width[own[0]])[:, None] + shells.first_function[own]).ravel() for own in members]
    first = np.array(members)[:, 0]
    return Lanes(
        degree=shells.degree[first],
        first_polynomial=shells.first_row[first],
        first_column=offsets([len(own) for own in functions]),
        values=np.ravel(values),
        atoms=shells.atom[members],
        functions=np.concatenate(functions),
        first_term=shells.first_term,
        codes=shells.codes,
        factors=shells.factors,
    )
