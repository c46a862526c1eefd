"""Turning a basis that was made to fit the density into one that fits the q_i.

The error of the fit is the product of two residuals, that of q and that of its potential. The potential is
smooth and far-reaching, so diffuse shells matter, and tight shells with l > 0 do not.
"""

import math
from collections.abc import Sequence

from ..._gaussians.shells import Shell
from ..._grid.elements import is_soft, period

# For each l, the largest exponent that is kept.
_LIGHT_LIMITS = (float("inf"), 2.0, 1.0, 1.0)
_HEAVY_LIMITS = (float("inf"), 3.0, 3.0, 2.0, 1.0)
# The ratio of the even-tempered diffuse shells, and their number for each l.
_USUAL_EXTENSION = 2.2, (4, 2, 2)
_SOFT_EXTENSION = 1.7, (7, 5, 4, 3)
_TAIL_EXTENSION = 1.7, (7, 5, 4, 3, 3, 2)  # A Rydberg electron is far from round.
_EXPONENT_IN_A_TAIL = 1.0  # The smallest, times the square of the radius.
_FIRST_EXPONENT = 0.8  # Where to continue from, for an l that the basis does not have.


def trimmed(shells: Sequence[Shell], number: int) -> list[Shell]:
    """The shells of an element that help the fit."""
    limits = _LIGHT_LIMITS if period(number) < 2 and not is_soft(number) else _HEAVY_LIMITS
    return [shell for shell in shells if shell.l < len(limits) and min(shell.exponents) <= limits[shell.l]]


def extended(shells: Sequence[Shell], number: int, tail: float = 0.0) -> tuple[Shell, ...]:
    """The shells of an element, and diffuse ones that continue them. `tail` is the radius of a loose electron's."""
    ratio, counts = _TAIL_EXTENSION if tail else _SOFT_EXTENSION if is_soft(number) else _USUAL_EXTENSION
    added = []
    for l, usual_count in enumerate(counts):
        last = min((min(shell.exponents) for shell in shells if shell.l == l), default=_FIRST_EXPONENT)
        count = max(usual_count, math.ceil(math.log(last * tail**2 / _EXPONENT_IN_A_TAIL, ratio)) if tail else 0)
        added += [Shell.primitive(l, last / ratio**step) for step in range(1, count + 1)]
    return (*shells, *added)
