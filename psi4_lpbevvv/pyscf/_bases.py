"""PySCF's orbital and auxiliary bases as plain data."""

import math
from functools import cache
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements
from pyscf.lib.exceptions import BasisNotFoundError

from .._gaussians.shells import Basis, Shell
from .._nonlocal.loose_electrons import Tails
from .._nonlocal.summation.fitting_basis import extended, trimmed
from .._support.arrays import Floats, Ints

DEFAULT_FITTING_BASIS = "def2-universal-jkfit"
SECOND_DERIVATIVES = np.array([[4, 5, 6], [5, 7, 8], [6, 8, 9]])
"""The rows of PySCF's values of functions that hold ∂²/∂x_i∂x_j."""


def converted(mol: Any) -> tuple[Basis, Ints]:
    """The basis, and PySCF's number for each of its functions."""
    atoms: list[list[Shell]] = [[] for _ in range(mol.natm)]
    places: list[list[int]] = [[] for _ in range(mol.natm)]
    for index, start in enumerate(mol.ao_loc_nr()[:-1]):
        l, exponents, atom = int(mol.bas_angular(index)), mol.bas_exp(index), mol.bas_atom(index)
        # Libcint leaves the angular norm out of its coefficients, and out of Cartesian functions from d on.
        norm = 1.0 if mol.cart and l > 1 else math.sqrt((2 * l + 1) / (4.0 * math.pi))
        order = _order(l, bool(mol.cart))
        for contraction, column in enumerate(norm * mol._libcint_ctr_coeff(index).T):
            atoms[atom].append(Shell(l, tuple(exponents[column != 0].tolist()), tuple(column[column != 0].tolist())))
            places[atom] += [start + contraction * len(order) + place for place in order]
    return Basis(mol.atom_coords(), atoms, not mol.cart), np.array([place for own in places for place in own])


def atomic_numbers(mol: Any) -> list[int]:
    """The atomic numbers of the elements, also for ghosts and for atoms with an ECP."""
    return [int(elements.charge(elements._std_symbol_without_ghost(symbol))) for symbol in mol.elements]


def sums_over_atoms(mol: Any, on_functions: Floats) -> Floats:
    """From (3, function) to (atom, 3)."""
    return np.array([on_functions[:, first:last].sum(axis=1) for *_, first, last in mol.aoslice_by_atom()])


def contents_of(mol: Any) -> tuple[object, ...]:
    """The atoms and the basis, to tell when they have changed."""
    return mol._atm.tobytes(), mol._bas.tobytes(), mol._env[gto.PTR_ENV_START :].tobytes(), mol.cart


def fitting_basis(mol: Any, name: str, tails: Tails) -> Basis:
    """The named basis, or the default one, with diffuse shells added."""
    return Basis(mol.atom_coords(), [_fitting_shells(n, name, tails.get(n, 0.0)) for n in atomic_numbers(mol)])


def _order(l: int, cartesian: bool) -> list[int]:
    """PySCF's places of a shell's functions. Ours go m = 0, 1, −1, …; its own go from −l to l, but x, y, z."""
    if cartesian:
        return list(range((l + 1) * (l + 2) // 2))
    return [2, 0, 1] if l == 1 else [l + m for m in sorted(range(-l, l + 1), key=lambda m: (abs(m), -m))]


@cache
def _fitting_shells(number: int, name: str, tail: float) -> tuple[Shell, ...]:
    symbol = elements.ELEMENTS[number]
    try:
        atom = gto.M(atom=[(symbol, (0, 0, 0))], basis=name or DEFAULT_FITTING_BASIS, spin=number % 2, verbose=0)
    except (BasisNotFoundError, KeyError):
        atom = None
    if atom is None or not atom.nbas:
        raise ValueError(
            f"The auxiliary basis {name or DEFAULT_FITTING_BASIS!r} is unknown, or lacks {symbol}. "
            'Give a df_basis that has it, or algorithm="fmm", which needs none.'
        )
    shells = converted(atom)[0].shells
    return extended(shells if name else trimmed(shells, number), number, tail)
