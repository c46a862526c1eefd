"""A Gaussian basis as plain data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.arrays import Floats, Ints

HIGHEST_L = 7


@dataclass(frozen=True)
class Shell:
    """Angular parts of degree l, times Σ coefficient · exp(−exponent r²). The coefficients hold all norms."""

    l: int
    exponents: tuple[float, ...]
    coefficients: tuple[float, ...]

    @classmethod
    def primitive(cls, l: int, exponent: float) -> "Shell":
        """One Gaussian of unit norm."""
        square = math.prod(range(1, 2 * l, 2)) * (math.pi / (2 * exponent)) ** 1.5 / (4 * exponent) ** l
        return cls(l, (exponent,), (square**-0.5,))


@dataclass(frozen=True, eq=False)
class Basis:
    """The shells of each atom, at `centres`, (atom, 3). Functions are numbered atom by atom."""

    centres: Floats
    atoms: Sequence[Sequence[Shell]]
    pure: bool = True

    def __post_init__(self) -> None:
        if self.highest_l > HIGHEST_L:
            raise ValueError(f"Shells go up to l = {HIGHEST_L}, and this basis has l = {self.highest_l}.")

    @cached_property
    def shells(self) -> list[Shell]:
        return [shell for shells in self.atoms for shell in shells]

    @cached_property
    def shell_atoms(self) -> Ints:
        return np.repeat(np.arange(len(self.atoms)), [len(shells) for shells in self.atoms])

    @cached_property
    def first_function(self) -> Ints:
        """Of each shell, and then the number of functions."""
        return offsets([self.width(shell.l) for shell in self.shells])

    @cached_property
    def highest_l(self) -> int:
        return max((shell.l for shell in self.shells), default=0)

    @property
    def size(self) -> int:
        return int(self.first_function[-1])

    @property
    def function_atoms(self) -> Ints:
        return np.repeat(self.shell_atoms, np.diff(self.first_function))

    def moved(self, centres: Floats) -> "Basis":
        return Basis(centres, self.atoms, self.pure)

    def width(self, l: int) -> int:
        return 2 * l + 1 if self.pure else (l + 1) * (l + 2) // 2


def offsets(lengths: Sequence[int]) -> Ints:
    """Where each of a run of pieces starts, and then where the last one ends."""
    return np.cumsum([0, *lengths], dtype=np.int64)
