"""The nonlocal term in PySCF's TDA and TDDFT.

The term shifts an excitation energy by less than 1e-3 Eh, so a coarse grid serves for the solver's many products.
An excitation energy is stationary in its vector. One exact product for each state therefore removes the coarse grid's
error to first order, and tells how large the second order can be.
"""

import sys
from types import FrameType
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from .._scf.budget import OF_PYSCF
from .._support.arrays import Floats
from ._call_state import CallState
from ._mixins import Mixin, mixed_in
from ._molecules.grids import coarse_grids
from ._molecules.term import MolecularTerm, density_of_orbitals

COARSE_TERM = CallState[MolecularTerm]("coarse term")
"""For an integrator: the term that gen_response() is to use while the solver runs."""
_TIGHTEST_CONV_TOL = 1e-5  # PySCF's default. Whoever asks for more gets exact products throughout.
_LEAST_SAVING = 3.0  # In the number of points.
_TOLERANCE = 1e-4  # Of fmm on the coarse grid.
_LARGEST_RESIDUAL = 1e-4  # In Eh. Through a state 0.01 Eh away, it can shift an energy by 1e-6.
_LARGEST_MIXING = 2e-7  # In Eh: the shift by the coupling among the states that were found.


def with_our_response(td: Any) -> Any:
    """PySCF leaves the term out of TDDFT unless asked. Our own methods have it in, as they do in Psi4."""
    if td._scf._method_in_use():
        td.exclude_nlc = False
    return mixed_in(Excitations, td)


def caller_wants_term() -> bool:
    """Whether gen_response() is called by a TDDFT object of one of our methods that was made by hand.

    Such an object says with_nlc=False by PySCF's default, and only the object tells that from the user's choice.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_name == "gen_response":
        caller: Any = frame.f_locals.get("self")
        if hasattr(type(caller), "exclude_nlc"):
            mf = caller._scf
            # Direct RPA empties xc, and must have no kernel at all.
            if "exclude_nlc" in vars(caller) or not (mf.xc and mf._method_in_use()):
                return False
            logger.note(caller, "psi4_lpbevvv: the nonlocal term is included, as exclude_nlc was not set.")
            caller.exclude_nlc = False
            return True
        frame = frame.f_back
    return False


class Excitations(Mixin):
    """A mixin for TDA and TDDFT."""

    _scf: Any
    _keys = frozenset({"exclude_nlc"})  # PySCF does not list it, and would warn of our setting it.

    def kernel(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if coarse := self._coarse_term():
            with COARSE_TERM.set(self._scf._numint, coarse):
                super().kernel(*arguments, **keywords)  # type: ignore[misc]
            if (shifts := _shifts_to_exact_term(self, coarse)) is not None:
                order = np.argsort(self.e + shifts, kind="stable")
                self.e, self.xy = (self.e + shifts)[order], [self.xy[state] for state in order]
                if len(self.converged) == len(order):
                    self.converged = np.asarray(self.converged)[order]
                if self.chkfile:
                    lib.chkfile.save(self.chkfile, "tddft/e", self.e)
                    lib.chkfile.save(self.chkfile, "tddft/xy", self.xy)
                self._finalize()
                return self.e, self.xy
            logger.info(self, "psi4_lpbevvv: the coarse grid is not enough here. Solving again with the exact term.")
            del coarse
        return super().kernel(*arguments, **keywords)  # type: ignore[misc]

    def _finalize(self) -> Any:
        """Let PySCF print the energies, unless they are still those of the coarse grid."""
        return self if COARSE_TERM.get(self._scf._numint) else super()._finalize()  # type: ignore[misc]

    def _coarse_term(self: Any) -> MolecularTerm | None:
        """The term on a coarse grid, or None where that would be wrong or would save little."""
        mf = self._scf
        if not (hasattr(mf, "_nonlocal_term") and mf.do_nlc()) or self.exclude_nlc or mf.mo_coeff is None:
            return None
        is_triplet = not mf.istype("UHF") and self.singlet is not None and not self.singlet
        if is_triplet or self.conv_tol < _TIGHTEST_CONV_TOL or np.iscomplexobj(mf.mo_coeff):
            return None
        exact = mf._nonlocal_term()
        request = exact.input.request._replace(algorithm="", tolerance=max(_TOLERANCE, exact.input.request.tolerance))
        if request.parameters.separable:  # Its sum costs little beside the densities.
            return None
        grids, memory = coarse_grids(mf.mol), OF_PYSCF.coarse_term * exact.input.max_memory
        try:
            coarse = MolecularTerm(mf.mol, exact.input._replace(request=request, grids=grids, max_memory=memory))
        except MemoryError:
            return None
        return coarse if _LEAST_SAVING * coarse.plan.quadrature.grid.size < exact.plan.quadrature.grid.size else None


def _shifts_to_exact_term(td: Any, coarse: MolecularTerm) -> Floats | None:
    """The first-order change of each excitation energy; or nothing, if the second order could matter."""
    mf, active = td._scf, td.get_frozen_mask()
    if mf.istype("UHF"):
        spins = list(zip(mf.mo_coeff, mf.mo_occ, active, strict=True))
        amplitudes = [[x + y for x, y in zip(*state, strict=True)] for state in td.xy]
    else:  # PySCF normalises the amplitudes of one spin to ½.
        spins, amplitudes = [(mf.mo_coeff, mf.mo_occ, active)] * 2, [[x + y] * 2 for x, y in td.xy]
    orbitals = [(both[:, kept & (occ > 0)], both[:, kept & (occ == 0)]) for both, occ, kept in spins]
    transitions = np.array(
        [
            sum(occupied @ z @ virtual.T for (occupied, virtual), z in zip(orbitals, state, strict=True))
            for state in amplitudes
        ]
    )
    if not len(transitions):
        return None
    matrix = density_of_orbitals(mf)
    missing = mf._nonlocal_term().response(matrix, transitions) - coarse.response(matrix, transitions)
    residuals = np.sqrt(sum(((occupied.T @ missing @ virtual) ** 2).sum(axis=(1, 2)) for occupied, virtual in orbitals))
    couplings = np.tensordot(transitions, missing, ((1, 2), (1, 2)))
    shifts: Floats = couplings.diagonal()
    mixing = np.linalg.eigvalsh(np.diag(td.e) + couplings) - np.sort(td.e + shifts)
    logger.info(td, "psi4_lpbevvv: the exact term shifts the energies by %s, with residuals %s", shifts, residuals)
    return shifts if residuals.max() < _LARGEST_RESIDUAL and np.abs(mixing).max() < _LARGEST_MIXING else None
