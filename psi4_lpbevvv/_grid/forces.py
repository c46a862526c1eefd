"""The derivatives of an energy in the centres of the basis functions and in the grid points."""

from .._support.arrays import Floats, Ints, scratch
from .._support.jit import compiled
from .blocks import BLOCK
from .density import RHO, TAU, Batch, DensityMatrices, apply_matrix

_SECOND = ((4, 5, 6), (5, 7, 8), (6, 8, 9))  # The component of each second derivative.


@compiled
def add_forces(
    batch: Batch, state: DensityMatrices, potential: Floats, atoms: Ints, on_points: Floats, on_centres: Floats
) -> None:
    """Add to the derivatives in the points, (3, point), and in the centres, (atom, 3), at fixed density matrices.

    The potential is (spin, field, point), with the fields v, g and t, and `atoms` has the atom of each function.
    With P = Dφ, moving function f along axis a changes the energy by

        −2 Σ_points [(v P_f + g · ∇P_f) ∂_a φ_f + (g P_f + ½ t ∇P_f) · ∇∂_a φ_f]

    Moving a point is moving all functions the other way, so one sum gives both derivatives.
    """
    most = batch.values.shape[2]
    products, factors = scratch(4 * most * BLOCK).reshape(4, most, BLOCK), scratch(4 * BLOCK).reshape(4, BLOCK)
    with_tau, sources = potential[:, TAU].any(), scratch(2 * most * BLOCK).reshape(2, most, BLOCK)
    for b in range(potential.shape[2] // BLOCK):
        values, start = batch.values[b], b * BLOCK
        for spin in range(len(potential) if batch.counts[b] else 0):
            v, t = potential[spin, RHO, start:], potential[spin, TAU, start:]
            gx, gy, gz = potential[spin, 1, start:], potential[spin, 2, start:], potential[spin, 3, start:]
            for f in range(0 if with_tau else batch.counts[b]):  # Without τ, φ and g · ∇φ do for all of P and ∇P.
                for p in range(BLOCK):
                    sources[0, f, p] = values[0, f, p]
                for p in range(BLOCK):
                    sources[1, f, p] = gx[p] * values[1, f, p] + gy[p] * values[2, f, p] + gz[p] * values[3, f, p]
            apply_matrix(batch, b, state, spin, values if with_tau else sources, products[: 4 if with_tau else 2])
            for f in range(batch.counts[b]):
                for p in range(BLOCK):
                    factors[0, p] = v[p] * products[0, f, p] + (0.0 if with_tau else products[1, f, p])
                for axis in range(1, 4):
                    g = potential[spin, axis, start:]
                    for p in range(BLOCK):
                        factors[axis, p] = g[p] * products[0, f, p]
                    for p in range(BLOCK if with_tau else 0):
                        factors[0, p] += g[p] * products[axis, f, p]
                        factors[axis, p] += 0.5 * t[p] * products[axis, f, p]
                for axis in range(3):
                    x, y, z = _SECOND[axis]
                    point_forces, total = on_points[axis, start:], 0.0
                    for p in range(BLOCK):
                        force = factors[0, p] * values[1 + axis, f, p] + factors[1, p] * values[x, f, p]
                        force = 2.0 * (force + factors[2, p] * values[y, f, p] + factors[3, p] * values[z, f, p])
                        point_forces[p] += force
                        total += force
                    on_centres[atoms[batch.functions[b, f]], axis] -= total
