"""The far tail of a very diffuse anion, which the separable kernels must have on a finer grid and in a richer fit.

At large μ such a kernel has a tall peak at zero distance, which cancels only over a few bohr. Where the points of an
outer sphere lie further apart than that, each meets itself with a large weight, and the SCF feeds it. That takes an
electron that the nuclei hardly bind, and a function that lets it move far out.
"""

import math
from collections.abc import Sequence

from .._gaussians.shells import Basis
from .._grid.atomic import points_needed
from .._grid.elements import is_soft
from .model.parameters import Parameters

_DIFFUSE = 0.02, 0.04  # The exponent below which a function counts, in an anion of one charge and of several.
_OF_SOFT_METALS = 0.2  # Their usual grid reaches much further.
_REACH = 1.6  # In units of a function's width, 1/√α.

Tails = dict[int, float]
"""For the atomic number of each element that has such a tail, its radius in bohr."""


def loose_tails(parameters: Parameters, basis: Basis, numbers: Sequence[int], charge: float) -> Tails:
    tails: Tails = {}
    for number, shells in zip(numbers, basis.atoms, strict=True) if parameters.separable and charge < 0 else ():
        exponent = min((min(shell.exponents) for shell in shells), default=math.inf)
        if exponent < _DIFFUSE[charge < -1] * (_OF_SOFT_METALS if is_soft(number) else 1.0):
            tails[number] = max(tails.get(number, 0.0), _REACH / math.sqrt(exponent))
    return tails


def coarseness(tails: Tails, points: dict[int, int]) -> str:
    """A warning for a user's own grid, whose outer spheres have so many points for each element; or nothing."""
    needed = max((points_needed(tails[n]) for n in tails if points[n] < points_needed(tails[n])), default=0)
    if not needed:
        return ""
    return (
        "The nonlocal grid is too coarse for so diffuse an anion, and the energy may be too low by millihartrees. "
        f"Give its outer spheres {needed} points, or leave the grid unset."
    )
