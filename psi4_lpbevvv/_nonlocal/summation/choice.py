"""The choice between the direct sum and the mesh, for points whose density is known."""

import warnings

import numpy as np

from ..._support.arrays import Floats
from ..._support.memory import MIB, available_bytes
from ..._support.threads import ThreadPool
from ..model.parameters import Parameters
from . import obstacle_to_mesh
from .direct import direct_sum
from .interface import CHARGE, Sources, Summation
from .multilevel import MultilevelSum, near_pairs

# Measured times, in units of one pair of the direct sum: for a separable kernel, and for the others.
_POINT_COST = {True: 500.0, False: 4000.0}
_NODE_PASS_COST = {True: 10.0, False: 12.0}
_FIXED_COST = {True: 3e7, False: 1e8}
_NEAR_PAIR_COST = 2.3
_NEEDLESS_COST = 3e9  # A few seconds.
_REFINEMENTS, _GROWTH = (1.0, 1.5, 2.0, 3.0), 2.7  # The meshes grow as this power of the refinement.
_HEAVY_NUCLEUS = 700.0  # The density at one beyond neon. Such a core needs the whole range of the near field.
_DOUBLES_PER_POINT = 24  # The arrays that an evaluation allocates after this choice, beside the meshes.
_SHARE_OF_MEMORY = 0.7


class TooScatteredError(MemoryError, ValueError):
    """Memory is what runs out, and the input is most likely the cause."""


def summation_for(
    requested: str, parameters: Parameters, tolerance: float, points: Floats, sources: Sources, pool: ThreadPool
) -> Summation:
    """The algorithm that is asked for, or else the faster one of those that fit. `points` is (3, point)."""
    separable, count = parameters.separable, np.count_nonzero(sources.fields[CHARGE])
    direct_cost = count**2 * (1.0 if separable else 0.5)
    mesh_cost = _FIXED_COST[separable] + _POINT_COST[separable] * count
    if requested == "direct" or obstacle_to_mesh(parameters, tolerance) or (not requested and direct_cost < mesh_cost):
        return direct_sum(parameters, points, pool)
    memory = _SHARE_OF_MEMORY * available_bytes() - 8 * _DOUBLES_PER_POINT * points.shape[1]
    summation = MultilevelSum(parameters, points, tolerance, pool, memory)
    layout = summation.layout(sources)
    if layout is None:
        return summation

    def cost(refinement: float) -> float:
        near = _NEAR_PAIR_COST * near_pairs(parameters, tolerance, refinement, points, sources)
        return float(near + _NODE_PASS_COST[separable] * layout.node_passes() * refinement**_GROWTH)

    # Where many points crowd the cores, a finer mesh costs less than their near pairs.
    may_refine = not separable and sources.rho.max() < _HEAVY_NUCLEUS
    costs = {r: cost(r) for r in _REFINEMENTS if r == 1.0 or (may_refine and layout.most_bytes * r**3 <= memory)}
    refinement = min(costs, key=costs.__getitem__)
    mesh_cost += costs[refinement]
    fits = layout.least_bytes <= memory
    if not requested and (direct_cost < mesh_cost or (not fits and direct_cost < 100 * mesh_cost)):
        return direct_sum(parameters, points, pool)
    if not fits:
        raise TooScatteredError(
            f"The meshes of fmm need {layout.least_bytes / MIB:.0f} MiB, and {max(memory, 0) / MIB:.0f} MiB are "
            f"free for them. The points with some density span {layout.diameter:.0f} bohr: check the units, which "
            'must be bohr. If they are right, use algorithm="direct", which needs no mesh.'
        )
    if mesh_cost > max(_NEEDLESS_COST, 1000 * direct_cost):
        warnings.warn(
            f"So few points span {layout.diameter:.0f} bohr that they are summed directly. Check the units, which "
            "must be bohr.",
            stacklevel=3,
        )
        return direct_sum(parameters, points, pool)
    return summation if refinement == 1.0 else MultilevelSum(parameters, points, tolerance, pool, memory, refinement)
