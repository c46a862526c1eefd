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

from ...._support.arrays import Floats, Ints
from ...._support.jit import compiled, inlined
from ...._support.simd import SHORT_VECTOR, add_product, add_scaled, load, store, summed, zeros
from ..interface import CHARGE, KAPPA, OMEGA, Sources
from .splines import store_weights

STEP = 0.3
LN_MU, LN_OMEGA = (-4.0, 10.5), (-9.5, 6.0)
TABLE_ORDER = 6
SECOND_DERIVATIVES = 5
_RHO_KAPPA, _RHO_OMEGA, _KAPPA_KAPPA, _KAPPA_OMEGA, _OMEGA_OMEGA = range(SECOND_DERIVATIVES)
_IN_MU, _IN_OMEGA = range(2)  # The axes of a table.


class Channels(NamedTuple):
    """Some channels of either the core points or the others.

    The first `high_order` are spread by splines of order 8. The last `low_order` matter little, and take order 4, which
    is eight times cheaper.
    """

    table: Floats  # Spline coefficients, (ln μ, ln ω, channel), constant beyond its edges.
    high_order: int
    low_order: int
    in_core: bool
    tabulated: bool = True  # If not, the channels are the fields themselves, and the table is empty.

    @property
    def width(self) -> int:
        return self.high_order + self.low_order

    def split(self) -> list["Channels"]:
        """The channels, divided into the smallest possible sets."""
        if not self.tabulated:
            return [self]
        return [
            Channels(
                np.ascontiguousarray(self.table[..., first : first + SHORT_VECTOR]),
                SHORT_VECTOR if first < self.high_order else 0,
                0 if first < self.high_order else SHORT_VECTOR,
                self.in_core,
            )
            for first in range(0, self.width, SHORT_VECTOR)
        ]


FIELDS_THEMSELVES = Channels(np.zeros((0, 0, 0)), 4, 0, in_core=False, tabulated=False)


@inlined
def _place(x: float, nodes: int, derivatives: int, out: Floats, axis: int) -> int:
    """The first node that x touches. Its splines and their derivatives in x go to out[axis], (derivative, node)."""
    if nodes == 1:
        out[axis, 0, 0], out[axis, 1, 0], out[axis, 2, 0] = 1.0, 0.0, 0.0
        return 0
    x = x / STEP - (TABLE_ORDER // 2 - 1)
    inside = min(max(x, 0.0), nodes - TABLE_ORDER + 0.999)
    first, chain = int(inside), 1.0
    store_weights(TABLE_ORDER, 0, inside - first, out, 3 * axis * SHORT_VECTOR)
    for derivative in range(1, derivatives + 1):
        chain *= 1.0 / STEP if inside == x else 0.0
        store_weights(TABLE_ORDER, derivative, inside - first, out, (3 * axis + derivative) * SHORT_VECTOR)
        for node in range(TABLE_ORDER):
            out[axis, derivative, node] *= chain
    return first


@inlined
def _look_up(table: Floats, kappa: float, omega: float, derivatives: int, splines: Floats) -> int:
    """The flat index of the first node of the table that a point touches.

    `table` is (ln μ, ln ω, channel). The point's splines go to `splines`, (axis, derivative, node).
    """
    ln_omega = math.log(omega)
    row = _place(math.log(kappa) - ln_omega - LN_MU[0], table.shape[0], derivatives, splines, _IN_MU)
    column = _place(ln_omega - LN_OMEGA[0], table.shape[1], derivatives, splines, _IN_OMEGA)
    return (row * table.shape[1] + column) * table.shape[2]


@inlined
def _store_channels(table: Floats, corner: int, factors: Floats, p: int, out: Floats) -> None:
    """out[p, c] = Σ_ij factors[i, j] table[i, j, c], with i and j counted from the flat index `corner`."""
    width = table.shape[2]
    for channel in range(0, width, SHORT_VECTOR):
        total = zeros(SHORT_VECTOR)
        for j in range(min(TABLE_ORDER, table.shape[1])):
            at, column = corner + j * width + channel, zeros(SHORT_VECTOR)
            for i in range(TABLE_ORDER):
                column = add_scaled(column, factors[i, j], load(table, at + i * table.shape[1] * width, SHORT_VECTOR))
            total = add_scaled(total, 1.0, column)
        store(out, p * width + channel, total)


@compiled
def fill_field_charges(weights: Floats, fields: Floats, members: Ints, out: Floats) -> None:
    """out[p, i] = weights[k] fields[i, k] at the points k = members[p], for the four fields of a separable kernel."""
    for p in range(len(members)):
        for i in range(4):
            out[p, i] = weights[members[p]] * fields[i, members[p]]


@compiled
def add_field_potentials(members: Ints, potentials: Floats, out: Floats) -> None:
    """out[i, k] += potentials[p, i] at the points k = members[p], for the four fields of a separable kernel."""
    for p in range(len(members)):
        for i in range(4):
            out[i, members[p]] += potentials[p, i]


@compiled
def fill_charges(table: Floats, sources: Sources, members: Ints, out: Floats) -> None:
    """The charges w η t_c(ln μ, ln ω) of some points, (member, channel). `table` is (ln μ, ln ω, channel)."""
    weights, fields, columns = sources.weights, sources.fields, min(TABLE_ORDER, table.shape[1])
    splines, factors = np.empty((2, 3, SHORT_VECTOR)), np.empty((TABLE_ORDER, TABLE_ORDER))
    for p in range(len(members)):
        k = members[p]
        rho, kappa, omega = fields[CHARGE, k], fields[KAPPA, k], fields[OMEGA, k]
        corner, charge = _look_up(table, kappa, omega, 0, splines), weights[k] * rho / (omega * math.sqrt(omega))
        for i in range(TABLE_ORDER):
            for j in range(columns):
                factors[i, j] = charge * splines[_IN_MU, 0, i] * splines[_IN_OMEGA, 0, j]
        _store_channels(table, corner, factors, p, out)


@compiled
def fill_charge_changes(table: Floats, sources: Sources, change: Floats, members: Ints, out: Floats) -> None:
    """w η (t_c δln η + ∂t_c/∂ln μ δln μ + ∂t_c/∂ln ω δln ω) for some points, (member, channel).

    `table` is (ln μ, ln ω, channel), and the `change` in the fields is (field, point).
    """
    weights, fields, columns = sources.weights, sources.fields, min(TABLE_ORDER, table.shape[1])
    splines, factors = np.empty((2, 3, SHORT_VECTOR)), np.empty((TABLE_ORDER, TABLE_ORDER))
    for p in range(len(members)):
        k = members[p]
        rho, kappa, omega = fields[CHARGE, k], fields[KAPPA, k], fields[OMEGA, k]
        corner, charge = _look_up(table, kappa, omega, 1, splines), weights[k] * rho / (omega * math.sqrt(omega))
        in_omega = change[OMEGA, k] / omega
        in_mu, in_eta = change[KAPPA, k] / kappa - in_omega, change[CHARGE, k] / rho - 1.5 * in_omega
        for i in range(TABLE_ORDER):
            of_value = charge * (in_eta * splines[_IN_MU, 0, i] + in_mu * splines[_IN_MU, 1, i])
            of_slope = charge * in_omega * splines[_IN_MU, 0, i]
            for j in range(columns):
                factors[i, j] = of_value * splines[_IN_OMEGA, 0, j] + of_slope * splines[_IN_OMEGA, 1, j]
        _store_channels(table, corner, factors, p, out)


@inlined
def _contracted_table(table: Floats, corner: int, splines: Floats, potentials: Floats, p: int) -> tuple[float, ...]:
    """T = Σ_c potentials[p, c] t_c, and its derivatives in x = ln μ and y = ln ω: T, T_x, T_y, T_xx, T_xy, T_yy.

    The compiler drops those that the caller does not use.
    """
    width = table.shape[2]
    row_length = table.shape[1] * width
    value = by_mu = by_omega = mu_mu = mu_omega = omega_omega = 0.0
    for j in range(min(TABLE_ORDER, table.shape[1])):
        at = corner + j * width
        row0 = row1 = row2 = row3 = row4 = row5 = zeros(SHORT_VECTOR)
        for channel in range(0, width, SHORT_VECTOR):
            vector = load(potentials, p * width + channel, SHORT_VECTOR)
            row0 = add_product(row0, vector, load(table, at + channel, SHORT_VECTOR))
            row1 = add_product(row1, vector, load(table, at + channel + row_length, SHORT_VECTOR))
            row2 = add_product(row2, vector, load(table, at + channel + 2 * row_length, SHORT_VECTOR))
            row3 = add_product(row3, vector, load(table, at + channel + 3 * row_length, SHORT_VECTOR))
            row4 = add_product(row4, vector, load(table, at + channel + 4 * row_length, SHORT_VECTOR))
            row5 = add_product(row5, vector, load(table, at + channel + 5 * row_length, SHORT_VECTOR))
        column = column_by_mu = column_mu_mu = 0.0
        for i, total in enumerate((summed(row0), summed(row1), summed(row2), summed(row3), summed(row4), summed(row5))):
            column += splines[_IN_MU, 0, i] * total
            column_by_mu += splines[_IN_MU, 1, i] * total
            column_mu_mu += splines[_IN_MU, 2, i] * total
        value += splines[_IN_OMEGA, 0, j] * column
        by_mu += splines[_IN_OMEGA, 0, j] * column_by_mu
        by_omega += splines[_IN_OMEGA, 1, j] * column
        mu_mu += splines[_IN_OMEGA, 0, j] * column_mu_mu
        mu_omega += splines[_IN_OMEGA, 1, j] * column_by_mu
        omega_omega += splines[_IN_OMEGA, 2, j] * column
    return value, by_mu, by_omega, mu_mu, mu_omega, omega_omega


@compiled
def add_potentials(table: Floats, fields: Floats, members: Ints, potentials: Floats, out: Floats) -> None:
    """Add the derivatives of Σ_c potentials[member, c] η t_c in ρ, κ and ω to `out`, at some points.

    `table` is (ln μ, ln ω, channel), and `fields` and `out` are (field, point).
    """
    splines = np.zeros((2, 3, SHORT_VECTOR))
    for p in range(len(members)):
        k = members[p]
        rho, kappa, omega = fields[CHARGE, k], fields[KAPPA, k], fields[OMEGA, k]
        corner, scale = _look_up(table, kappa, omega, 1, splines), 1.0 / (omega * math.sqrt(omega))
        value, by_mu, by_omega, _, _, _ = _contracted_table(table, corner, splines, potentials, p)
        out[CHARGE, k] += scale * value
        out[KAPPA, k] += scale * rho * by_mu / kappa
        out[OMEGA, k] += scale * rho * (by_omega - by_mu - 1.5 * value) / omega


@compiled
def add_second_derivatives(table: Floats, fields: Floats, members: Ints, potentials: Floats, out: Floats) -> None:
    """Add the second derivatives of Σ_c potentials[member, c] η t_c in ρκ, ρω, κκ, κω and ωω to `out`, (5, point).

    `table` is (ln μ, ln ω, channel), and `fields` is (field, point).
    """
    splines = np.zeros((2, 3, SHORT_VECTOR))
    for p in range(len(members)):
        k = members[p]
        rho, kappa, omega = fields[CHARGE, k], fields[KAPPA, k], fields[OMEGA, k]
        corner, scale = _look_up(table, kappa, omega, 2, splines), 1.0 / (omega * math.sqrt(omega))
        value, by_mu, by_omega, mu_mu, mu_omega, omega_omega = _contracted_table(table, corner, splines, potentials, p)
        once = by_omega - by_mu - 1.5 * value  # ω ∂/∂ω at fixed ρ and κ, applied once and twice.
        twice = omega_omega - 2.0 * mu_omega + mu_mu + 3.0 * (by_mu - by_omega) + 2.25 * value
        out[_RHO_KAPPA, k] += scale * by_mu / kappa
        out[_RHO_OMEGA, k] += scale * once / omega
        out[_KAPPA_KAPPA, k] += scale * rho * (mu_mu - by_mu) / (kappa * kappa)
        out[_KAPPA_OMEGA, k] += scale * rho * (mu_omega - mu_mu - 1.5 * by_mu) / (kappa * omega)
        out[_OMEGA_OMEGA, k] += scale * rho * (twice - once) / (omega * omega)


@compiled
def add_local_response(second: Floats, change: Floats, out: Floats, start: int, stop: int) -> None:
    """out[i] += Σ_j second[ij] change[j] for j = κ, ω: what a point's own κ and ω do to its potentials.

    `second` is (5, point), from add_second_derivatives(), and `change` and `out` are (field, point).
    """
    for k in range(start, stop):
        out[CHARGE, k] += second[_RHO_KAPPA, k] * change[KAPPA, k] + second[_RHO_OMEGA, k] * change[OMEGA, k]
        out[KAPPA, k] += second[_KAPPA_KAPPA, k] * change[KAPPA, k] + second[_KAPPA_OMEGA, k] * change[OMEGA, k]
        out[OMEGA, k] += second[_KAPPA_OMEGA, k] * change[KAPPA, k] + second[_OMEGA_OMEGA, k] * change[OMEGA, k]
