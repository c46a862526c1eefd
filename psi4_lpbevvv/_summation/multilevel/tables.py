"""Channels that are read from a table in ln μ and ln ω, by B-splines."""

import math

import numpy as np

from ..._support.arrays import Floats, Ints
from ..._support.jit import compiled
from .splines import BELOW, ORDER, weights

STEP = 0.3
LN_MU, LN_OMEGA = (-4.0, 10.5), (-9.5, 6.0)


class Tabulated:
    """Channels η·t(μ, ω), from spline coefficients (ln μ, ln ω, channel). Beyond the table, t is constant."""

    def __init__(self, coefficients: Floats) -> None:
        self._coefficients, self.count = np.ascontiguousarray(coefficients), coefficients.shape[-1]

    def charges(self, weights: Floats, fields: Floats, members: Ints) -> Floats:
        return _charges(self._coefficients, weights, fields, members)

    def add_potentials(self, potentials: Floats, fields: Floats, members: Ints, out: Floats) -> None:
        _add_potentials(self._coefficients, potentials, fields, members, out)


@compiled
def _splines(values: Floats, members: Ints, lowest: float, nodes: int) -> tuple[Ints, Floats, Floats]:
    """For each member: its first node, and (node, member) its splines and their slopes in the value itself."""
    first, t, chain = np.zeros_like(members), np.empty(len(members)), np.empty(len(members))
    if nodes == 1:
        return first, np.ones((1, len(members))), np.zeros((1, len(members)))
    for p, k in enumerate(members):
        x = (math.log(values[k]) - lowest) / STEP - BELOW
        inside = min(max(x, 0.0), nodes - ORDER + 0.999)
        first[p] = int(inside)
        t[p], chain[p] = inside - first[p], 1.0 / (STEP * values[k]) if inside == x else 0.0
    slopes = weights(t, 1)
    for node in range(ORDER):
        for p in range(len(members)):
            slopes[node, p] *= chain[p]
    return first, weights(t, 0), slopes


@compiled
def _charges(table: Floats, point_weights: Floats, fields: Floats, members: Ints) -> Floats:
    rows, by_mu, _ = _splines(fields[1], members, LN_MU[0], table.shape[0])
    columns, by_omega, _ = _splines(fields[2], members, LN_OMEGA[0], table.shape[1])
    count = table.shape[2]
    flat = table.reshape(len(table), -1)
    out, strip = np.zeros((len(members), count)), np.empty(len(by_omega) * count)
    for p, k in enumerate(members):
        _strip(flat, rows[p], columns[p] * count, by_mu, p, strip)
        for j in range(len(by_omega)):
            factor = point_weights[k] * fields[0, k] * by_omega[j, p]
            for c in range(count):
                out[p, c] += factor * strip[np.uint64(j * count + c)]
    return out


@compiled
def _add_potentials(table: Floats, potentials: Floats, fields: Floats, members: Ints, out: Floats) -> None:
    rows, by_mu, mu_slopes = _splines(fields[1], members, LN_MU[0], table.shape[0])
    columns, by_omega, omega_slopes = _splines(fields[2], members, LN_OMEGA[0], table.shape[1])
    count = table.shape[2]
    flat = table.reshape(len(table), -1)
    strip, slope = np.empty(len(by_omega) * count), np.empty(len(by_omega) * count)
    for p, k in enumerate(members):
        _strip(flat, rows[p], columns[p] * count, by_mu, p, strip)
        _strip(flat, rows[p], columns[p] * count, mu_slopes, p, slope)
        for j in range(len(by_omega)):
            plain = sloped = 0.0
            for c in range(count):
                plain += potentials[p, c] * strip[np.uint64(j * count + c)]
                sloped += potentials[p, c] * slope[np.uint64(j * count + c)]
            out[0, k] += by_omega[j, p] * plain
            out[1, k] += fields[0, k] * by_omega[j, p] * sloped
            out[2, k] += fields[0, k] * omega_slopes[j, p] * plain


@compiled
def _strip(flat: Floats, i: int, start: int, w: Floats, p: int, out: Floats) -> None:
    """Interpolate along μ: one long loop over the neighbouring ω and all channels."""
    w0, w1, w2, w3, w4, w5, w6, w7 = w[0, p], w[1, p], w[2, p], w[3, p], w[4, p], w[5, p], w[6, p], w[7, p]
    for n in range(len(out)):
        at = np.uint64(start + n)
        low = w0 * flat[i, at] + w1 * flat[i + 1, at] + w2 * flat[i + 2, at] + w3 * flat[i + 3, at]
        out[n] = low + w4 * flat[i + 4, at] + w5 * flat[i + 5, at] + w6 * flat[i + 6, at] + w7 * flat[i + 7, at]
