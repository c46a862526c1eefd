"""Between points and the finest mesh: spreading charges, and gathering potentials.

In go runs of points with their fields, and their charges are added to the mesh. On the way back, the mesh's
potentials go in, and those of the fields, or the forces on the points, come out.

A thread takes one run at a time and works on a private copy of the nodes around it, called a *slab*. That stays in
its cache, and needs a lock only when it is added to the mesh.

The slab is laid out for vector instructions, as (group, x, y, z, channel). A point touches 8 nodes along z in a
channel of high order and 4 in one of low order. The former therefore come in groups of 4 and the latter in groups of 8,
so that either way those nodes make one SIMD vector of 32 doubles, which is updated at once.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._support.arrays import Floats, Ints, scratch
from ...._support.atomics import acquire, release, tasks_from
from ...._support.jit import compiled, inlined
from ...._support.simd import LONG_VECTOR, SHORT_VECTOR, add_scaled, contracted, load, outer, store, zeros
from ..interface import Sources
from .cells import Runs, cell_of
from .channels import (
    Channels,
    add_field_potentials,
    add_potentials,
    add_second_derivatives,
    fill_charge_changes,
    fill_charges,
    fill_field_charges,
)
from .patches import Level
from .splines import ORDER, store_weights

LOW_ORDER = 4
GATHER_POTENTIALS, GATHER_SECOND_DERIVATIVES, GATHER_FORCES = range(3)
_BATCH = 64  # Points whose charges and splines are evaluated together.
_NO_AXIS = -1


class Target(NamedTuple):
    """Where some runs' channels lie on the finest mesh."""

    level: Level
    patches: Ints  # Of each run.
    values: Floats  # (node, channel)
    first_channel: int


class _Slab(NamedTuple):
    """The nodes around one run, for the channels of one order."""

    order: int
    first_channel: int  # Among the run's own.
    groups: int
    low: Ints  # Its first cell.
    shape: tuple[int, int, int]
    values: Floats


class _Buffers(NamedTuple):
    """A thread's arrays for a few points."""

    offsets: Ints  # Where each point starts in the slab.
    splines: Floats  # (point, axis, node)
    vectors: Floats  # (point, z, channel)
    channels: Floats  # Charges or potentials, (point, channel).


def bytes_per_thread(channels: Channels, side: int) -> int:
    """The slabs of a run in a cube with this side."""
    return 8 * (channels.high_order * (side + ORDER) ** 3 + channels.low_order * (side + LOW_ORDER) ** 3)


@compiled
def spread(
    queue: Ints,
    runs: Runs,
    channels: Channels,
    sources: Sources,
    fields: Floats,
    are_changes: bool,
    target: Target,
    locks: Ints,
) -> None:
    """mesh[node, c] += Σ_points B_x B_y B_z charge_c, where B is the point's spline at the node along one axis.

    `fields`, (field, point), holds the sources' own fields or, if `are_changes`, changes in them, and then the charges
    are changes too. The mesh is `target.values`, (node, channel). A task is one run.
    """
    buffers = _new_buffers(channels)
    for run in tasks_from(queue):
        slabs = _slabs(channels, runs.bounds[run])
        for slab in slabs:
            slab.values[:] = 0.0
        for first in range(runs.spans[run, 0], runs.spans[run, 1], _BATCH):
            members = runs.members[first : min(first + _BATCH, runs.spans[run, 1])]
            if not channels.tabulated:
                fill_field_charges(sources.weights, fields, members, buffers.channels)
            elif are_changes:
                fill_charge_changes(channels.table, sources, fields, members, buffers.channels)
            else:
                fill_charges(channels.table, sources, members, buffers.channels)
            for slab in slabs:
                _spread_batch(runs, members, slab, buffers)
        for slab in slabs:
            _add_slab(slab, target, target.patches[run], locks)


@compiled
def gather(
    queue: Ints, runs: Runs, channels: Channels, sources: Sources, target: Target, wanted: int, out: Floats
) -> None:
    """Interpolate the mesh, (node, channel), at the runs' points: V_c = Σ_nodes B_x B_y B_z mesh[node, c].

    What is `wanted` is added to `out`. With the channels f_c, the potentials are Σ_c V_c ∂f_c/∂field, (field, point),
    and the second derivatives are those of add_second_derivatives(), (5, point). The forces are the derivatives of E6
    in the points, Σ_c charge_c ∇V_c, (3, point).
    """
    buffers, charges = _new_buffers(channels), _new_buffers(channels).channels
    for run in tasks_from(queue):
        slabs = _slabs(channels, runs.bounds[run])
        for slab in slabs:
            _fill_slab(slab, target, target.patches[run])
        for first in range(runs.spans[run, 0], runs.spans[run, 1], _BATCH):
            members = runs.members[first : min(first + _BATCH, runs.spans[run, 1])]
            if wanted == GATHER_FORCES:
                if channels.tabulated:
                    fill_charges(channels.table, sources, members, charges)
                else:
                    fill_field_charges(sources.weights, sources.fields, members, charges)
            for axis in range(3) if wanted == GATHER_FORCES else range(_NO_AXIS, _NO_AXIS + 1):
                for slab in slabs:
                    _gather_batch(runs, members, slab, axis, buffers)
                if wanted == GATHER_FORCES:
                    for p in range(len(members)):
                        total = 0.0
                        for channel in range(charges.shape[1]):
                            total += charges[p, channel] * buffers.channels[p, channel]
                        out[axis, members[p]] += runs.scale * total
                elif wanted == GATHER_SECOND_DERIVATIVES:
                    add_second_derivatives(channels.table, sources.fields, members, buffers.channels, out)
                elif channels.tabulated:
                    add_potentials(channels.table, sources.fields, members, buffers.channels, out)
                else:
                    add_field_potentials(members, buffers.channels, out)


@compiled
def _new_buffers(channels: Channels) -> _Buffers:
    """A thread's arrays for _BATCH points in these channels."""
    width = channels.high_order + channels.low_order
    return _Buffers(
        np.empty(_BATCH, dtype=np.int64),
        scratch(_BATCH * 3 * SHORT_VECTOR).reshape(_BATCH, 3, SHORT_VECTOR),
        scratch(_BATCH * LONG_VECTOR),
        scratch(_BATCH * width).reshape(_BATCH, width),
    )


@compiled
def _slabs(channels: Channels, bounds: Ints) -> list[_Slab]:
    """Unfilled slabs around a box of cells, (low or high, 3): one for each order that has some of the channels."""
    slabs = []
    for order, first, count in ((ORDER, 0, channels.high_order), (LOW_ORDER, channels.high_order, channels.low_order)):
        if count:
            nx, ny, nz = bounds[1] - bounds[0] + (order - 1)
            slabs.append(
                _Slab(
                    order, first, count * order // LONG_VECTOR, bounds[0], (nx, ny, nz), scratch(count * nx * ny * nz)
                )
            )
    return slabs


@inlined
def _place_on_mesh(slab: _Slab, target: Target, patch: int) -> tuple[int, int, int, int]:
    """Node (x, y, z) of a slab is node first_row + x along_x + y along_y + first_z + z of the mesh."""
    box, inset = target.level.boxes[patch], (ORDER - slab.order) // 2  # Splines of a lower order start further in.
    x0, y0, first_z = slab.low[0] + inset - box[0, 0], slab.low[1] + inset - box[0, 1], slab.low[2] + inset - box[0, 2]
    along_y = box[1, 2] - box[0, 2]
    along_x = (box[1, 1] - box[0, 1]) * along_y
    return target.level.first_node[patch] + x0 * along_x + y0 * along_y, along_x, along_y, first_z


@compiled
def _add_slab(slab: _Slab, target: Target, patch: int, locks: Ints) -> None:
    """Add a slab, (group, x, y, z, channel), to a patch of the mesh, (node, channel). Each row along z has a lock."""
    first_row, along_x, along_y, first_z = _place_on_mesh(slab, target, patch)
    values, mesh, group, (nx, ny, nz) = slab.values, target.values, LONG_VECTOR // slab.order, slab.shape
    for x, y in np.ndindex(nx, ny):
        row = first_row + x * along_x + y * along_y
        acquire(locks, row)
        for z in range(nz):
            there = (row + first_z + z) * mesh.shape[1] + target.first_channel + slab.first_channel
            for index in range(slab.groups):
                here = (((index * nx + x) * ny + y) * nz + z) * group
                for channel in range(0, group, 4):
                    total = add_scaled(load(mesh, there + channel, 4), 1.0, load(values, here + channel, 4))
                    store(mesh, there + channel, total)
                there += group
        release(locks, row)


@compiled
def _fill_slab(slab: _Slab, target: Target, patch: int) -> None:
    """Copy a slab, (group, x, y, z, channel), from a patch of the mesh, (node, channel)."""
    first_row, along_x, along_y, first_z = _place_on_mesh(slab, target, patch)
    values, mesh, group, (nx, ny, nz) = slab.values, target.values, LONG_VECTOR // slab.order, slab.shape
    for x, y in np.ndindex(nx, ny):
        first = first_row + x * along_x + y * along_y + first_z
        for z in range(nz):
            there = (first + z) * mesh.shape[1] + target.first_channel + slab.first_channel
            for index in range(slab.groups):
                here = (((index * nx + x) * ny + y) * nz + z) * group
                for channel in range(0, group, 4):
                    store(values, here + channel, load(mesh, there + channel, 4))
                there += group


@inlined
def _locate(runs: Runs, members: Ints, slab: _Slab, slope_axis: int, buffers: _Buffers) -> tuple[int, int, int]:
    """Find the points' offsets and splines, differentiated along one axis or none. Return the slab's strides."""
    points, offsets, splines, group = runs.points, buffers.offsets, buffers.splines, LONG_VECTOR // slab.order
    offsets[:] = 0
    for axis in range(3):
        low, length, derivative = slab.low[axis], slab.shape[axis], int(axis == slope_axis)
        for p in range(len(members)):
            cell, fraction = cell_of(points[axis, members[p]], runs.scale)
            offsets[p] = offsets[p] * length + (cell - low) * group
            store_weights(slab.order, derivative, fraction, splines, (3 * p + axis) * SHORT_VECTOR)
    along_y = group * slab.shape[2]
    return along_y * slab.shape[1] * slab.shape[0], along_y * slab.shape[1], along_y


@compiled
def _spread_batch(runs: Runs, members: Ints, slab: _Slab, buffers: _Buffers) -> None:
    """slab[x, y, z, c] += Σ_p B_x B_y B_z charges[p, c] for some points, whose charges are in `buffers`.

    The charges are (point, channel). Points of one cell share their loads and stores.
    """
    along_group, along_x, along_y = _locate(runs, members, slab, _NO_AXIS, buffers)
    offsets, splines, vectors, charges = buffers
    values, order, count = slab.values, slab.order, len(members)
    for group in range(slab.groups):
        for p in range(count):
            along_z, at = (
                (3 * p + 2) * SHORT_VECTOR,
                p * charges.shape[1] + slab.first_channel + group * (LONG_VECTOR // order),
            )
            if order == ORDER:
                store(vectors, p * LONG_VECTOR, outer(load(splines, along_z, 8), load(charges, at, 4)))
            else:
                store(vectors, p * LONG_VECTOR, outer(load(splines, along_z, 4), load(charges, at, 8)))
        begin = 0
        while begin < count:
            end = begin + 1
            while end < count and offsets[end] == offsets[begin]:
                end += 1
            for x in range(np.uint64(order)):
                for y in range(0, order, 2):  # Two vectors at a time hide the latency of the sums.
                    at = offsets[begin] + group * along_group + np.int64(x) * along_x + y * along_y
                    near, far = load(values, at, LONG_VECTOR), load(values, at + along_y, LONG_VECTOR)
                    for q in range(np.uint64(begin), np.uint64(end)):
                        vector = load(vectors, LONG_VECTOR * np.int64(q), LONG_VECTOR)
                        near = add_scaled(near, splines[q, 0, x] * splines[q, 1, np.uint64(y)], vector)
                        far = add_scaled(far, splines[q, 0, x] * splines[q, 1, np.uint64(y + 1)], vector)
                    store(values, at, near)
                    store(values, at + along_y, far)
            begin = end


@compiled
def _gather_batch(runs: Runs, members: Ints, slab: _Slab, slope_axis: int, buffers: _Buffers) -> None:
    """V[p, c] = Σ_xyz B_x B_y B_z slab[x, y, z, c] for some points, into the channels of `buffers`, (point, channel).

    Along `slope_axis`, unless it is _NO_AXIS, the spline is differentiated, which gives the slope of V per cell.
    """
    along_group, along_x, along_y = _locate(runs, members, slab, slope_axis, buffers)
    offsets, splines, _, out = buffers
    values = slab.values
    for group in range(slab.groups):
        for p in range(len(members)):
            start, strides = offsets[p] + group * along_group, (along_x, along_y)
            along_z, first = (3 * p + 2) * SHORT_VECTOR, p * out.shape[1] + slab.first_channel
            if slab.order == ORDER:  # The two branches differ in their constants, so that LLVM unrolls each.
                total = _across_x_and_y(ORDER, values, start, strides, splines, p)
                store(out, first + 4 * group, contracted(load(splines, along_z, 8), total))
            else:
                total = _across_x_and_y(LOW_ORDER, values, start, strides, splines, p)
                store(out, first + 8 * group, contracted(load(splines, along_z, 4), total))


@inlined
def _across_x_and_y(order: int, values: Floats, start: int, strides: tuple[int, int], splines: Floats, p: int) -> Any:
    """Σ_xy B_x B_y values[x, y] for point p, as one SIMD vector, (z, channel). `splines` is (point, axis, node)."""
    total = zeros(LONG_VECTOR)
    for x in range(order):
        plane = zeros(LONG_VECTOR)
        for y in range(order):
            plane = add_scaled(
                plane, splines[p, 1, y], load(values, start + x * strides[0] + y * strides[1], LONG_VECTOR)
            )
        total = add_scaled(total, splines[p, 0, x], plane)
    return total
