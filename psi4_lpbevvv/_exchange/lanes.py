"""The fitting basis as groups of shells of one angular momentum, from any atoms. Each fills the lanes of a vector.

A fitting function is a short sum of Hermite Gaussians, so it needs no expansion coefficients. A *layer* of a group has
one primitive of each shell. The *columns* of a group go function after function, with the lane running fastest.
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
    """In each layer, function f is the sum of the terms of polynomial first_polynomial + f, as in HermiteShells."""

    first_layer: Ints  # Of each group.
    first_column: Ints
    filled: Ints  # Its lanes beyond these are copies without weight.
    atoms: Ints  # (group, lane)
    degree: Ints  # Of each layer.
    first_polynomial: Ints
    values: Floats  # (layer, value, lane), flat.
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


def in_lanes(basis: Basis, most_columns: float = math.inf) -> Lanes:
    """A group fills at most so many columns, or has only one shell."""
    shells = hermite_shells(basis)
    lengths = np.diff(shells.first_primitive)
    owners, q = np.repeat(np.arange(len(lengths)), lengths), shells.exponents
    weights = 2.0 * math.pi**2.5 * (-1.0) ** shells.degree[owners] * shells.coefficients / q**1.5
    primitives = np.vstack([basis.centres[shells.atom[owners]].T, 1.0 / q, weights])
    # A Cartesian shell is several Hermite shells in a row, from its own degree down.
    _, leaders, parts = np.unique(shells.first_function, return_index=True, return_counts=True)
    values, of_layers, depths, groups, filled = [], [], [], [], []
    for l in np.unique(shells.degree[leaders]).tolist():
        is_of_kind = shells.degree[leaders] == l
        found, size = leaders[is_of_kind], int(max(1, min(LANES, most_columns / basis.width(l))))
        found = found[np.argsort(-lengths[found], kind="stable")]  # So that few lanes of a layer are idle.
        for start in range(0, len(found), size):
            filled.append(len(found[start : start + size]))
            groups.append(group := np.resize(found[start : start + size], LANES))
            depths.append(parts[is_of_kind][0] * lengths[group[0]])
            for part, primitive in np.ndindex(parts[is_of_kind][0], lengths[group[0]]):
                of_layers.append(group[0] + part)
                values.append(primitives[:, shells.first_primitive[group + part] + primitive % lengths[group]])
                values[-1][-1] *= (primitive < lengths[group]) & (np.arange(LANES) < filled[-1])
    functions = [(np.arange(shells.width[own[0]])[:, None] + shells.first_function[own]).ravel() for own in groups]
    return Lanes(
        first_layer=offsets(depths),
        first_column=offsets([len(own) for own in functions]),
        filled=np.array(filled),
        atoms=shells.atom[groups],
        degree=shells.degree[of_layers],
        first_polynomial=shells.first_row[of_layers],
        values=np.ravel(values),
        functions=np.concatenate(functions),
        first_term=shells.first_term,
        codes=shells.codes,
        factors=shells.factors,
    )
