"""Turning a basis made to fit the density into one that fits the q_i."""

from collections.abc import Sequence

from .._integrals.shells import Shell

RATIO = 2.5
COUNTS = (2,2,2)
LMAX = 9
AMAX = 1e9


def trimmed(shells: Sequence[Shell]) -> list[Shell]:
    return [s for s in shells if s.l <= LMAX and min(s.exponents) <= AMAX]


def extended(shells: Sequence[Shell], number: int) -> tuple[Shell, ...]:
    added = []
    for l, count in enumerate(COUNTS):
        exponents = [min(s.exponents) for s in shells if s.l == l]
        if exponents:
            added += [Shell.primitive(l, min(exponents) / RATIO ** (k + 1)) for k in range(count)]
    return (*shells, *added)
