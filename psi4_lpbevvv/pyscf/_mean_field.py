"""The nonlocal term inside one of PySCF's SCF objects."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from pyscf import dft, lib
from pyscf.lib import logger

from .._sparing import SparingBuilds
from .._support.arrays import Floats
from .._term import Build
from . import _derivatives
from ._integrator import Integrator
from ._settings import Settings
from ._term import Job, MolecularTerm, total_density

_LOOSEST_FOR_SPARING = 1e-4  # Of conv_tol_grad. The result of a looser SCF depends on its path.


def with_our_term(mf: Any, settings: Settings) -> Any:
    if hasattr(getattr(mf, "mol", None), "lattice_vectors"):
        from ._cells import with_periodic_term  # PySCF's periodic modules are slow to import.

        return with_periodic_term(mf, settings)
    _require_supported(mf)
    out = lib.view(mf, type(mf) if isinstance(mf, MeanField) else lib.make_class((MeanField, type(mf))))
    settings = settings.after(mf._numint.settings if isinstance(mf, MeanField) else None)
    out._numint, out.scf_summary = Integrator.around(mf._numint, settings), dict(mf.scf_summary)
    if not out.do_nlc():
        raise ValueError(f"psi4_lpbevvv: {mf.xc} has no VV10 term. Set mf.xc, or mf.nlc, before fast(mf).")
    out._nonlocal_job()  # Bad keywords are refused now.
    if hasattr(mf, "_scf"):  # newton() keeps the object that makes its Fock matrices.
        out._scf = with_our_term(mf._scf, settings)
        out._scf._numint = out._numint
    return out


def _require_supported(mf: Any) -> None:
    if not isinstance(mf, dft.rks.KohnShamDFT):
        raise TypeError(f"psi4_lpbevvv: fast() takes a Kohn-Sham object of PySCF's, not {type(mf).__name__}.")
    if not (mf.istype("RHF") or mf.istype("UHF")):
        raise NotImplementedError(
            "psi4_lpbevvv: GKS and the other spinor methods are not supported, since the term is built for one real "
            "density matrix. Use RKS, UKS or ROKS, with x2c() for scalar relativity."
        )


def _in_the_response(excitations: Any) -> Any:
    """PySCF leaves the term out of TDDFT unless asked. Our own methods have it in, as they do in Psi4."""
    if excitations._scf._numint.settings.functional:
        excitations.exclude_nlc = False
    return excitations


_FACTORIES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("nuc_grad_method", "Gradients"), partial(_derivatives.mixed_in, _derivatives.Gradients)),
    "Hessian": partial(_derivatives.mixed_in, _derivatives.Hessian),
    **dict.fromkeys(("TDA", "TDDFT", "CasidaTDDFT", "TDDFTNoHybrid"), _in_the_response),
}


class _Factory:
    """A method that makes another object, which is then fitted with our term."""

    def __init__(self, owner: type, name: str, own: Any) -> None:
        self._owner, self._name, self._own = owner, name, own

    def __get__(self, mf: Any, _type: Any = None) -> Any:
        if mf is None:
            return self

        def make(*arguments: Any, **keywords: Any) -> Any:
            inherited = super(self._owner, mf)  # type: ignore[arg-type]
            if self._own is None and not hasattr(inherited, self._name):
                import_module("pyscf.__all__")  # As PySCF does for a method that is not yet attached.
            method = getattr(inherited, self._name) if self._own is None else self._own.__get__(mf)
            return _FACTORIES[self._name](method(*arguments, **keywords))

        return make


class MeanField:
    """A mixin for RKS, UKS and ROKS."""

    __name_mixin__ = "Fast"
    _numint: Any
    _sparing: tuple[SparingBuilds, Floats] | None = None  # With the core Hamiltonian, during an SCF.
    _always_responds = False

    def __init_subclass__(cls) -> None:
        """Wrappers such as density_fit() make their gradients without asking the classes below, so each gets ours."""
        for name in _FACTORIES:
            own = vars(cls).get(name)
            setattr(cls, name, _Factory(cls, name, own._own if isinstance(own, _Factory) else own))

    def do_nlc(self) -> bool:
        if not isinstance(self._numint, Integrator):
            _require_supported(self)
            raise NotImplementedError("psi4_lpbevvv: mf._numint was replaced, and our term with it. Call fast() last.")
        return not self._numint.hidden and bool(super().do_nlc())  # type: ignore[misc]

    def initialize_grids(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with self._numint.hiding_the_term():  # We build the nonlocal grid ourselves.
            return super().initialize_grids(*arguments, **keywords)  # type: ignore[misc]

    def get_veff(self: Any, mol: Any = None, dm: Any = None, *arguments: Any, **keywords: Any) -> Any:
        hermi = arguments[2] if len(arguments) > 2 else keywords.get("hermi", 1)
        if hermi == 2 or not self.do_nlc():
            return super().get_veff(mol, dm, *arguments, **keywords)  # type: ignore[misc]
        dm = self.make_rdm1() if dm is None else dm
        if np.ndim(dm) > (3 if self.istype("UHF") or self.istype("ROHF") else 2):
            raise NotImplementedError("psi4_lpbevvv: get_veff takes one density matrix. For changes, use gen_response.")
        term = self._nonlocal_term(mol=mol)  # Whatever it refuses, it does before PySCF's work.
        with self._numint.hiding_the_term():
            rest = super().get_veff(mol, dm, *arguments, **keywords)  # type: ignore[misc]
        start = logger.process_clock(), logger.perf_counter()
        build = self._spared_build(dm, rest) or term.build(total_density(dm))
        logger.timer(self, "nonlocal term", *start)
        self.scf_summary.update({"nonlocal": build.energy, "e6": build.e6, "c6": build.c6})
        return lib.tag_array(rest + build.fock, **{**vars(rest), "exc": rest.exc + build.energy})

    def scf(self: Any, dm0: Any = None, **keywords: Any) -> Any:
        threshold = self.conv_tol_grad or np.sqrt(self.conv_tol)
        if not self.do_nlc() or hasattr(self, "with_solvent") or threshold > _LOOSEST_FOR_SPARING:
            return super().scf(dm0, **keywords)  # type: ignore[misc]
        builds = SparingBuilds(lambda matrix: self._nonlocal_term().build(matrix))
        with lib.temporary_env(self, _sparing=(builds, self.get_hcore())):
            energy = super().scf(dm0, **keywords)  # type: ignore[misc]
        if builds.is_exact:
            return energy
        if self.converged:  # By a test of the user's own.
            return super().scf(self.make_rdm1(), **keywords)  # type: ignore[misc]
        self.e_tot = self.energy_tot()
        return self.e_tot

    def gen_response(self: Any, mo_coeff: Any = None, mo_occ: Any = None, **keywords: Any) -> Any:
        wanted = keywords.pop("with_nlc", True) or self._always_responds
        with self._numint.hiding_the_term():
            rest = super().gen_response(mo_coeff, mo_occ, with_nlc=False, **keywords)  # type: ignore[misc]
        # Antisymmetric changes, triplets and spin flips leave the total density as it is.
        moves_density = keywords.get("hermi", 0) != 2 and keywords.get("singlet") in (None, True)
        moves_density = moves_density and keywords.get("with_j", True)
        if not (wanted and moves_density and self.do_nlc()):
            return rest
        given = keywords.get("dm0")
        matrix = total_density(self.make_rdm1(mo_coeff, mo_occ) if mo_coeff is not None or given is None else given)
        by_spin = self.istype("UHF") or self.istype("ROHF")

        def response(changes: Any) -> Any:
            total = changes[0] + changes[1] if by_spin else changes
            return rest(changes) + self._nonlocal_term().response(matrix, np.asarray(total))

        return response

    def stability(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with lib.temporary_env(self, _always_responds=True):  # PySCF's leaves the term out.
            return super().stability(*arguments, **keywords)  # type: ignore[misc]

    def reset(self: Any, mol: Any = None) -> Any:
        self._numint.release()
        return super().reset(mol)  # type: ignore[misc]

    def to_gks(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError(
            "psi4_lpbevvv: GKS is not supported, and would get PySCF's VV10 kernel in the place of ours. Use UKS."
        )

    def to_gpu(self) -> Any:
        raise NotImplementedError(
            "psi4_lpbevvv: the term runs on the CPU only, and GPU4PySCF would use its own VV10 kernel in its place."
        )

    def _nonlocal_job(self: Any, grids: Any = None) -> Job:
        code = self.xc if self._numint.is_nlc(self.xc) else self.nlc
        return self._numint.job(grids or self.nlcgrids, code, self.max_memory)  # type: ignore[no-any-return]

    def _nonlocal_term(self: Any, grids: Any = None, mol: Any = None) -> MolecularTerm:
        return self._numint.term(mol or self.mol, self._nonlocal_job(grids), logger.new_logger(self))  # type: ignore[no-any-return]

    def _spared_build(self: Any, dm: Any, rest: Floats) -> Build | None:
        """Within an SCF, and for a density matrix that knows its orbitals."""
        if self._sparing is None:
            return None
        builds, hcore = self._sparing
        if getattr(dm, "mo_coeff", None) is None:
            return builds.exact(total_density(dm))  # type: ignore[no-any-return]

        def size(fock: Floats) -> float:
            for_each_spin = fock + np.zeros(rest.shape)
            return float(np.linalg.norm(self.get_grad(dm.mo_coeff, dm.mo_occ, for_each_spin)))

        def error(fock: Floats) -> float:
            found = size(hcore + rest + fock)
            return found if found > 3.0 * (self.conv_tol_grad or np.sqrt(self.conv_tol)) else 0.0

        return builds.step(total_density(dm), error, size)  # type: ignore[no-any-return]
