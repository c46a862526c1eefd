"""The first derivatives of (μν|P), shell by shell, and what they give for a charge distribution on the functions P.

A *direction* is an atom and an axis, at 3 · atom + axis. No integral changes if its three centres move alike, so the
derivative in the centre of P is minus those in the centres of μ and ν.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from .._support.arrays import Floats, Ints
from .._support.threads import ThreadPool
from .metric import COULOMB
from .pairs import ShellPairs, with_members
from .slopes import add_slopes
from .three_centre import FittingSide

Value = TypeVar("Value")


class MovingShell(NamedTuple):
    """∂(μν|P)/∂(centre of μ), as (operator, axis, μ, ν, P), for the `functions` μ of a shell and their `partners` ν."""

    atom: int
    functions: slice
    partners: Ints
    slopes: Floats


def over_shells(
    work: Callable[[Iterator[MovingShell]], Value],
    pairs: ShellPairs,
    side: FittingSide,
    operators: Floats,
    pool: ThreadPool,
) -> list[Value]:
    """Give each thread's `work` a fixed share of the shells. The slopes of one are overwritten by the next."""
    starts, size = pairs.shells.first_function, side.lanes.functions.max() + 1
    ordered = np.unique(np.vstack([pairs.members, pairs.members[:, ::-1]]), axis=0)

    def shells(thread: int) -> Iterator[MovingShell]:
        room = np.empty(len(operators) * 3 * np.diff(starts).max() * starts[-1] * size)
        for shell in range(thread, len(starts) - 1, pool.size):
            own = with_members(pairs, ordered[ordered[:, 0] == shell])
            first, second, _ = own.functions()
            partners, of_second = np.unique(second, return_inverse=True)
            out = room[: len(operators) * 3 * own.rows * size].reshape(len(operators), 3, own.rows, size)
            out.fill(0.0)
            add_slopes(own, side, operators, (first - starts[shell]) * len(partners) + of_second, out)
            slopes = out.reshape(len(operators), 3, -1, len(partners), size)
            yield MovingShell(pairs.shells.atom[shell], slice(starts[shell], starts[shell + 1]), partners, slopes)

    return pool.map(lambda thread: work(shells(thread)), range(pool.size))


def slopes_of_charges(
    pairs: ShellPairs, side: FittingSide, on_atoms: Floats, amounts: Floats, occupied: Floats, pool: ThreadPool
) -> tuple[Floats, Floats]:
    """The derivatives of Σ_μν D_μν (μν|P), (direction, P), and of Σ_νP amount_P (μν|P) C_νi, (direction, spin, μ, i).

    `on_atoms` is 1 where a function P belongs to an atom, (P, atom). The `occupied` C, (spin, function, orbital), and
    their total density matrix D are held fixed.
    """
    atoms, by_atom = on_atoms.shape[1], amounts[:, None] * on_atoms
    matrix = 2.0 / len(occupied) * np.tensordot(occupied, occupied, ((0, 2), (0, 2)))

    def work(shells: Iterator[MovingShell]) -> tuple[Floats, Floats]:
        potentials, operators = np.zeros((atoms, 3, len(amounts))), np.zeros((atoms, 3, *occupied.shape))
        for atom, functions, partners, slopes in shells:
            rows = slopes.reshape(3, -1, len(amounts))
            potentials[atom] += 2.0 * matrix[functions, partners].ravel() @ rows
            # The change in the operator's rows μ as each atom's charges move, and as the shell does.
            halves = -(rows @ by_atom).transpose(2, 0, 1).reshape(atoms, 3, 1, -1, len(partners))
            halves[atom] -= halves.sum(axis=0)
            operators[..., functions, :] += halves @ occupied[:, partners]
            operators[..., partners, :] += halves.swapaxes(3, 4) @ occupied[:, functions]
        return potentials, operators

    potentials, operators = (
        np.sum(parts, axis=0) for parts in zip(*over_shells(work, pairs, side, COULOMB, pool), strict=True)
    )
    potentials -= on_atoms.T[:, None] * potentials.sum(axis=0)
    return potentials.reshape(3 * atoms, -1), operators.reshape(3 * atoms, *occupied.shape)
