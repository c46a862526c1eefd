"""Channels: the few functions of one point whose products make up a kernel.

In go the fields of some points, and out come their charges in each channel. On the way back, the channels'
potentials at those points go in, and the derivatives of the energy in the fields come out. Channels are what makes
a mesh possible: once the kernel is a sum of such products, the mesh need not know which point a charge came from.

The channels of a separable kernel are its four fields. Those of the other kernels are η·t(ln μ, ln ω), where the
functions t are read from a table by B-splines. In the fields (ρ, κ, ω) that is ρ ω^(−3/2) t(ln κ − ln ω, ln ω).
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Floats, Ints
from ..._support.jit import compiled, inlined
from ..._support.lines import SHORT_LINE, add_product, add_scaled, load, store, summed, zeros
from ..interface import Sources
from .splines import store_weights

STEP = 0.3
LN_MU, LN_OMEGA = (-4.0, 10.5), (-9.5, 6.0)
TABLE_ORDER = 6
CURVATURES = 5
"""The second derivatives that add_potentials() can give: ρκ, ρω, κκ, κω and ωω."""


class Channels(NamedTuple):
    """Some channels of either the core points or the others.

    The first `sharp` are spread by splines of order 8. The rest matter little, and order 4 is eight times cheaper.
    """

    table: Floats  # Spline coefficients, (ln μ, ln ω, channel), constant beyond its edges; or empty, for the fields.
    sharp: int
    rough: int
    in_core: bool

    @property
    def width(self) -> int:
        return self.sharp + self.rough

    def split(self) -> list["Channels"]:
        """The same channels in the smallest possible sets."""
        if not self.table.size:
            return [self]
        return [
            Channels(
                np.ascontiguousarray(self.table[..., first : first + SHORT_LINE]),
                SHORT_LINE * (first < self.sharp),
                SHORT_LINE * (first >= self.sharp),
                self.in_core,
            )
            for first in range(0, self.width, SHORT_LINE)
        ]


FIELDS_THEMSELVES = Channels(np.zeros((0, 0, 0)), 4, 0, False)


@inlined
def _place(x: float, nodes: int, derivatives: int, out: Floats, axis: int) -> int:
    """The first node that x touches. Its splines and their derivatives in x go to out[axis], (derivative, node)."""
    if nodes == 1:
        out[axis, 0, 0], out[axis, 1, 0], out[axis, 2, 0] = 1.0, 0.0, 0.0
        return 0
    x = x / STEP - (TABLE_ORDER // 2 - 1)
    inside = min(max(x, 0.0), nodes - TABLE_ORDER + 0.999)
    first, chain = int(inside), 1.0
    store_weights(TABLE_ORDER, 0, inside - first, out, 3 * axis * SHORT_LINE)
    for derivative in range(1, derivatives + 1):
        chain *= 1.0 / STEP if inside == x else 0.0
        store_weights(TABLE_ORDER, derivative, inside - first, out, (3 * axis + derivative) * SHORT_LINE)
        for node in range(TABLE_ORDER):
            out[axis, derivative, node] *= chain
    return first


@inlined
def _look_up(table: Floats, kappa: float, omega: float, derivatives: int, splines: Floats) -> int:
    """The flat index of the first node of the table that a point touches."""
    ln_omega = math.log(omega)
    row = _place(math.log(kappa) - ln_omega - LN_MU[0], table.shape[0], derivatives, splines, 0)
    column = _place(ln_omega - LN_OMEGA[0], table.shape[1], derivatives, splines, 1)
    return (row * table.shape[1] + column) * table.shape[2]


@compiled
def fill_charges(table: Floats, sources: Sources, change: Floats, members: Ints, out: Floats) -> None:
    """The charges of some points, (member, channel); or, unless `change` in the fields is empty, their changes."""
    weights, fields, changed = sources.weights, sources.fields, len(change) > 0
    if not table.size:
        values = change if changed else fields
        for p in range(len(members)):
            for i in range(4):
                out[p, i] = weights[members[p]] * values[i, members[p]]
        return
    width, columns = table.shape[2], min(TABLE_ORDER, table.shape[1])
    splines, factors = np.empty((2, 3, SHORT_LINE)), np.empty((TABLE_ORDER, TABLE_ORDER))
    for p in range(len(members)):
        k = members[p]
        rho, kappa, omega = fields[0, k], fields[1, k], fields[2, k]
        corner, scale = _look_up(table, kappa, omega, int(changed), splines), weights[k] / (omega * math.sqrt(omega))
        for i in range(TABLE_ORDER):
            for j in range(columns):
                factors[i, j] = scale * rho * splines[0, 0, i] * splines[1, 0, j]
        if changed:
            in_omega = change[2, k] / omega
            in_mu, in_eta = change[1, k] / kappa - in_omega, change[0, k] / rho - 1.5 * in_omega
            for i in range(TABLE_ORDER):
                for j in range(columns):
                    moved = in_mu * splines[0, 1, i] * splines[1, 0, j] + in_omega * splines[0, 0, i] * splines[1, 1, j]
                    factors[i, j] = in_eta * factors[i, j] + scale * rho * moved
        for channel in range(0, width, SHORT_LINE):
            total = zeros(SHORT_LINE)
            for j in range(columns):
                at, column = corner + j * width + channel, zeros(SHORT_LINE)
                for i in range(TABLE_ORDER):
                    column = add_scaled(column, factors[i, j], load(table, at + i * table.shape[1] * width, SHORT_LINE))
                total = add_scaled(total, 1.0, column)
            store(out, p * width + channel, total)


@compiled
def add_potentials(table: Floats, fields: Floats, members: Ints, potentials: Floats, out: Floats) -> None:
    """Add the derivatives of Σ potentials · channels in the fields to `out`; or the CURVATURES, if it has room."""
    if not table.size:
        for p in range(len(members)):
            for i in range(4):
                out[i, members[p]] += potentials[p, i]
        return
    width, columns, second = table.shape[2], min(TABLE_ORDER, table.shape[1]), len(out) == CURVATURES
    splines, row_length = np.zeros((2, 3, SHORT_LINE)), table.shape[1] * width
    for p in range(len(members)):
        k = members[p]
        rho, kappa, omega = fields[0, k], fields[1, k], fields[2, k]
        corner = _look_up(table, kappa, omega, 1 + second, splines)
        value = by_mu = by_omega = mu_mu = mu_omega = omega_omega = 0.0  # The table's, in ln μ and ln ω.
        for j in range(columns):
            at = corner + j * width
            row0 = row1 = row2 = row3 = row4 = row5 = zeros(SHORT_LINE)
            for channel in range(0, width, SHORT_LINE):
                line = load(potentials, p * width + channel, SHORT_LINE)
                row0 = add_product(row0, line, load(table, at + channel, SHORT_LINE))
                row1 = add_product(row1, line, load(table, at + channel + row_length, SHORT_LINE))
                row2 = add_product(row2, line, load(table, at + channel + 2 * row_length, SHORT_LINE))
                row3 = add_product(row3, line, load(table, at + channel + 3 * row_length, SHORT_LINE))
                row4 = add_product(row4, line, load(table, at + channel + 4 * row_length, SHORT_LINE))
                row5 = add_product(row5, line, load(table, at + channel + 5 * row_length, SHORT_LINE))
            plain = sloped = bent = 0.0
            for i, total in enumerate(
                (summed(row0), summed(row1), summed(row2), summed(row3), summed(row4), summed(row5))
            ):
                plain += splines[0, 0, i] * total
                sloped += splines[0, 1, i] * total
                bent += splines[0, 2, i] * total
            value += splines[1, 0, j] * plain
            by_mu += splines[1, 0, j] * sloped
            by_omega += splines[1, 1, j] * plain
            mu_mu += splines[1, 0, j] * bent
            mu_omega += splines[1, 1, j] * sloped
            omega_omega += splines[1, 2, j] * plain
        scale = 1.0 / (omega * math.sqrt(omega))
        at_fixed_kappa = by_omega - by_mu - 1.5 * value  # ω ∂/∂ω
        if second:
            twice = omega_omega - 2.0 * mu_omega + mu_mu + 3.0 * (by_mu - by_omega) + 2.25 * value
            out[0, k] += scale * by_mu / kappa
            out[1, k] += scale * at_fixed_kappa / omega
            out[2, k] += scale * rho * (mu_mu - by_mu) / (kappa * kappa)
            out[3, k] += scale * rho * (mu_omega - mu_mu - 1.5 * by_mu) / (kappa * omega)
            out[4, k] += scale * rho * (twice - at_fixed_kappa) / (omega * omega)
        else:
            out[0, k] += scale * value
            out[1, k] += scale * rho * by_mu / kappa
            out[2, k] += scale * rho * at_fixed_kappa / omega


@compiled
def add_curvature(curvatures: Floats, change: Floats, out: Floats, start: int, stop: int) -> None:
    """Add what a change in a point's own κ and ω does to its potentials."""
    for k in range(start, stop):
        out[0, k] += curvatures[0, k] * change[1, k] + curvatures[1, k] * change[2, k]
        out[1, k] += curvatures[2, k] * change[1, k] + curvatures[3, k] * change[2, k]
        out[2, k] += curvatures[3, k] * change[1, k] + curvatures[4, k] * change[2, k]
