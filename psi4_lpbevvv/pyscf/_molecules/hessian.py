"""A molecule's Hessian by the assembly that all hosts share. PySCF gives all that needs no grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from pyscf.lib import logger

from ..._scf import nuclear_hessian
from ..._scf.budget import OF_PYSCF
from ..._scf.orbitals import Orbitals, Subset
from ..._scf.shares import Advance, AnalyticShare, Share
from ..._support.arrays import Floats
from ..._support.progress import progress
from ..._support.threads import serial_blas
from .. import _bases
from .hessian_shares import on_grids, weightless
from .term import density_of_orbitals

_MATRICES_OF_A_DIRECTION = 8  # For each spin, in PySCF's response and here.


class MolecularHessian:
    """The electrons' part, at some orbitals. Blocks and matrices come and go in PySCF's shapes and order."""

    def __init__(self, mf: Any, grids: Any, mo_coeff: Any, mo_occ: Any) -> None:
        self._mf, self._given, self._places = mf, (mo_coeff, mo_occ), _bases.converted(mf.mol)[1]
        self._back, self._occupations = np.argsort(self._places), np.atleast_2d(mo_occ)
        self._spins = len(self._occupations)
        if not np.isin(self._occupations, (0.0, 2.0 / self._spins)).all():
            raise NotImplementedError(
                "psi4_lpbevvv: a Hessian needs whole occupation numbers. Take finite differences of gradients."
            )
        self._occupied = np.ascontiguousarray(self._orbitals(np.zeros(np.shape(mo_occ))).occupied.swapaxes(0, 1))
        with serial_blas():
            self._shares = on_grids(mf, grids, self._occupied, density_of_orbitals(mf, mo_coeff, mo_occ))

    def whole(self, mo_energy: Any, blocks: Floats, h1ao: Any, log: Any) -> Floats:
        """From PySCF's explicit derivatives without the grids, for all atoms."""
        mf, moving = self._mf, 3 * self._mf.mol.natm
        slopes = np.reshape(h1ao, (self._spins, moving, mf.mol.nao, -1)).swapaxes(0, 1)
        plain = mf.copy().set(grids=(grids := weightless(mf.mol)), second_grids=grids)
        response = partial(self._response, plain.gen_response(*self._given, hermi=1, with_nlc=False))
        of_pyscf = AnalyticShare(self._applied(slopes), blocks.swapaxes(1, 2).reshape(moving, moving), response)
        shares: dict[str, Share] = {"Coulomb and exchange": of_pyscf, **self._shares}
        try:
            found = nuclear_hessian.nuclear_hessian(
                self._orbitals(mo_energy), self._overlap_slopes(), shares, partial(_stage, log), partial(_say, log)
            )
        except nuclear_hessian.NotConvergedError:
            raise RuntimeError(
                "psi4_lpbevvv: the coupled-perturbed equations of the Hessian have not converged. Test the SCF with "
                "mf.stability(), or take finite differences of gradients."
            ) from None
        return _in_blocks(found)

    def explicit_blocks(self, atoms: list[int]) -> Floats:
        """The grids' second derivatives at fixed density matrices, (atom, atom, 3, 3)."""
        curvature = self._explicit(atoms, self._occupied[..., :0])[1][:, _directions(atoms)]
        return _in_blocks(0.5 * (curvature + curvature.T))

    def fock_slopes(self, atoms: list[int]) -> Floats:
        """The grids' derivatives of the Fock matrices at fixed density matrices, (spin, atom, 3, μ, ν)."""
        size = len(self._places)
        slopes = self._explicit(atoms, np.array([np.eye(size)[self._places]] * self._spins))[0][:, :, self._back]
        out = 0.5 * (slopes + slopes.swapaxes(2, 3)).swapaxes(0, 1).reshape(self._spins, len(atoms), 3, size, size)
        # The sum over all atoms vanishes. With noise in it, PySCF's CPHF would take eight times as long.
        return out - out.mean(axis=1, keepdims=True) if len(set(atoms)) == self._mf.mol.natm else out

    def _explicit(self, atoms: list[int], vectors: Floats) -> tuple[Floats, Floats]:
        directions = _directions(atoms)
        slopes, curvature = (
            np.zeros((len(directions), *vectors.shape)),
            np.zeros((len(directions), 3 * self._mf.mol.natm)),
        )
        for share in self._shares.values():
            own_slopes, own_curvature = share.explicit(directions, vectors)
            slopes, curvature = slopes + own_slopes, curvature + own_curvature
        return slopes, curvature

    def _orbitals(self, mo_energy: Any) -> Orbitals:
        """Without symmetry, and in our order of functions."""
        coefficients = np.reshape(self._given[0], (self._spins, len(self._places), -1))[:, self._places]

        def subset(spin: int, chosen: Any) -> Subset:
            energies = np.atleast_2d(mo_energy)[spin, chosen]
            irreps = np.zeros(len(energies), dtype=np.int64)
            return Subset(coefficients[spin][:, chosen], np.diag(energies), irreps, np.arange(len(energies)))

        return Orbitals([(subset(s, own > 0), subset(s, own == 0)) for s, own in enumerate(self._occupations)], 1)

    def _applied(self, operators: Floats) -> Floats:
        """PySCF's matrices, (direction, spin or 1, μ, ν), times the occupied orbitals."""
        return (operators @ self._occupied[:, self._back])[:, :, self._places]  # type: ignore[no-any-return]

    def _overlap_slopes(self) -> Floats:
        mol, slopes = self._mf.mol, []
        of_bra = -mol.intor("int1e_ipovlp")
        for *_, first, last in mol.aoslice_by_atom():
            half = np.zeros(of_bra.shape)
            half[:, first:last] = of_bra[:, first:last]
            slopes.append(self._applied((half + half.swapaxes(1, 2))[:, None]))
        return np.concatenate(slopes)

    def _response(self, of_matrices: Any, changes: Floats) -> Floats:
        per_direction = 8 * _MATRICES_OF_A_DIRECTION * self._spins * len(self._places) ** 2
        batch, out = max(int(OF_PYSCF.hessian * 1e6 * self._mf.max_memory / per_direction), 1), []
        for first in range(0, len(changes), batch):
            half = changes[first : first + batch, :, self._back] @ self._occupied[:, self._back].swapaxes(1, 2)
            matrices = np.ascontiguousarray(2.0 / self._spins * (half + half.swapaxes(2, 3)).swapaxes(0, 1))
            fock = of_matrices(matrices if self._spins == 2 else matrices[0])
            out.append(self._applied(np.reshape(fock, matrices.shape).swapaxes(0, 1)))
        return np.concatenate(out)


def _directions(atoms: list[int]) -> list[int]:
    return [3 * atom + axis for atom in atoms for axis in range(3)]


def _in_blocks(hessian: Floats) -> Floats:
    return np.ascontiguousarray(hessian.reshape(-1, 3, len(hessian) // 3, 3).swapaxes(1, 2))


def _say(log: Any, text: str) -> None:
    log.info("%s", text.strip("\n"))


@contextmanager
def _stage(log: Any, name: str) -> Iterator[Advance]:
    start = logger.process_clock(), logger.perf_counter()
    with progress(f"Hessian, {name}") as advance:
        yield advance
    log.timer(f"Hessian, {name}", *start)
