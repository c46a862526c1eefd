"""The nonlocal term inside PySCF's SCF object for a molecule."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from .._nonlocal.loose_electrons import CollapseWatch
from .._nonlocal.term import Build
from .._scf.estimates import Estimates
from .._support.arrays import Floats
from . import _excitations
from ._call_state import CallState
from ._gradients import with_our_forces
from ._hessians import Hessian
from ._integrator import Integrator, names_the_added_term
from ._mean_field import MeanField
from ._mixins import mixed_in
from ._molecules.term import MolecularTerm, TermInput, density_of_orbitals, total_density

_LOOSEST_FOR_ESTIMATES = 1e-4  # Of conv_tol_grad. The result of a looser SCF depends on its path.
_RUNNING_SCF = CallState[tuple[Estimates, Floats]]("running SCF")  # With its core Hamiltonian.
_WATCH = CallState[CollapseWatch]("watch over an SCF")
_IN_STABILITY = CallState[bool]("in stability()")


class MolecularIntegrator(Integrator):
    """A mixin for NumInt."""

    def nr_nlc_vxc(self, mol: Any, grids: Any, xc_code: str, dm: Any, *_: Any, **__: Any) -> tuple[float, float, Any]:
        method = self.keywords.method if names_the_added_term(xc_code) else None
        given = TermInput(self.request(xc_code, method), grids, bool(method), self.keywords.df_basis, mol.max_memory)
        matrix = total_density(dm)
        build = self.term(mol, given, logger.new_logger(mol)).build(matrix)
        return float(np.vdot(matrix, mol.intor_symmetric("int1e_ovlp"))), build.energy, build.fock

    def term(self, mol: Any, given: TermInput, log: Any) -> MolecularTerm:
        return self.cached_term(given.key(mol), lambda: MolecularTerm(mol, given).described(log))


_FACTORIES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("nuc_grad_method", "Gradients"), with_our_forces),
    "Hessian": partial(mixed_in, Hessian),
    **dict.fromkeys(("TDA", "TDDFT", "CasidaTDDFT", "TDDFTNoHybrid"), _excitations.with_our_response),
}


class _Factory:
    """A method that makes another object, which then gets our term. `defined` is the owner's own method, if any."""

    def __init__(self, owner: type, name: str, defined: Any) -> None:
        self._owner, self._name, self.defined = owner, name, defined

    def __get__(self, mf: Any, _type: Any = None) -> Any:
        if mf is None:
            return self

        def make(*arguments: Any, **keywords: Any) -> Any:
            inherited = super(self._owner, mf)  # type: ignore[arg-type]
            if self.defined is None and not hasattr(inherited, self._name):
                import_module("pyscf.__all__")  # As PySCF does for a method that is not yet attached.
            method = getattr(inherited, self._name) if self.defined is None else self.defined.__get__(mf)
            return _FACTORIES[self._name](method(*arguments, **keywords))

        return make


class MolecularMeanField(MeanField):
    """A mixin for RKS, UKS and ROKS."""

    def __init_subclass__(cls) -> None:
        """Wrappers such as density_fit() make their gradients without asking the classes below, so each gets ours."""
        for name in _FACTORIES:
            defined = vars(cls).get(name)
            setattr(cls, name, _Factory(cls, name, defined.defined if isinstance(defined, _Factory) else defined))

    def initialize_grids(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with self._numint.hiding_the_term():  # We build the nonlocal grid ourselves.
            return super().initialize_grids(*arguments, **keywords)  # type: ignore[misc]

    def get_veff(self: Any, mol: Any = None, dm: Any = None, *arguments: Any, **keywords: Any) -> Any:
        hermi = arguments[2] if len(arguments) > 2 else keywords.get("hermi", 1)
        if not self.do_nlc() and not self._numint.hides_the_term:
            self._forget_results()
        if hermi == 2 or not self.do_nlc():
            return super().get_veff(mol, dm, *arguments, **keywords)  # type: ignore[misc]
        dm = self.make_rdm1() if dm is None else dm
        if np.ndim(dm) > (3 if self._has_two_spins else 2):
            raise NotImplementedError("psi4_lpbevvv: get_veff takes one density matrix. For changes, use gen_response.")
        term = self._nonlocal_term(mol=mol)  # Whatever it refuses, it does before PySCF's work.
        with self._numint.hiding_the_term():
            rest = super().get_veff(mol, dm, *arguments, **keywords)  # type: ignore[misc]
        start = logger.process_clock(), logger.perf_counter()
        build = self._estimated_build(dm, rest) or term.build(total_density(dm))
        logger.timer(self, "nonlocal term", *start)
        if watch := _WATCH.get(self):
            watch.note_step(build.flatness)
        self.scf_summary.update({"nonlocal": build.energy, "e6": build.e6, "c6": build.c6})
        return lib.tag_array(rest + build.fock, **{**vars(rest), "exc": rest.exc + build.energy})

    def scf(self: Any, dm0: Any = None, **keywords: Any) -> Any:
        self.converged = False  # It stays so if the SCF is stopped.
        with _WATCH.set(self, CollapseWatch()):
            return self._scf_with_cheap_steps(dm0, **keywords)

    def _finalize(self: Any) -> Any:
        """Every solver of PySCF's ends here, newton() too."""
        if self.converged and self.do_nlc() and self._nonlocal_request().parameters.separable:
            term, self.converged = self._nonlocal_term(), False
            term.plan.require_sound(term.build(total_density(self.make_rdm1())), is_self_consistent=True)
            self.converged = True
        return super()._finalize()  # type: ignore[misc]

    def _scf_with_cheap_steps(self: Any, dm0: Any, **keywords: Any) -> Any:
        threshold = self.conv_tol_grad or np.sqrt(self.conv_tol)
        if not self.do_nlc() or hasattr(self, "with_solvent") or threshold > _LOOSEST_FOR_ESTIMATES:
            return super().scf(dm0, **keywords)  # type: ignore[misc]
        builds = Estimates(lambda matrix: self._nonlocal_term().build(matrix), self.mol.intor("int1e_ovlp"))
        with _RUNNING_SCF.set(self, (builds, self.get_hcore())):
            energy = super().scf(dm0, **keywords)  # type: ignore[misc]
        if builds.is_exact:
            return energy
        if self.converged:  # By a test of the user's own.
            return super().scf(self.make_rdm1(), **keywords)  # type: ignore[misc]
        self.e_tot = self.energy_tot()
        return self.e_tot

    def gen_response(self: Any, mo_coeff: Any = None, mo_occ: Any = None, **keywords: Any) -> Any:
        wanted = keywords.pop("with_nlc", True) or _IN_STABILITY.get(self._numint) or _excitations.caller_wants_term()
        with self._numint.hiding_the_term():
            rest = super().gen_response(mo_coeff, mo_occ, with_nlc=False, **keywords)  # type: ignore[misc]
        # Antisymmetric changes and triplets leave the total density as it is.
        singlet = keywords.get("singlet")
        if not (wanted and self.do_nlc()) or keywords.get("hermi", 0) == 2 or not (singlet is None or singlet):
            return rest
        if keywords.get("dm0") is not None and (mo_coeff is None or mo_occ is None):
            matrix = total_density(keywords["dm0"])
        else:
            matrix = density_of_orbitals(self, mo_coeff, mo_occ)
        coarse = _excitations.COARSE_TERM.get(self._numint)

        def response(changes: Any) -> Any:
            total = changes[0] + changes[1] if self._has_two_spins else changes
            return rest(changes) + (coarse or self._nonlocal_term()).response(matrix, np.asarray(total))

        return response

    def stability(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with _IN_STABILITY.set(self._numint, True):  # PySCF's internal analysis leaves the term out.
            return super().stability(*arguments, **keywords)  # type: ignore[misc]

    def to_gks(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError(
            "psi4_lpbevvv: GKS is not supported, and would get PySCF's VV10 kernel in the place of ours. Use UKS."
        )

    def to_gpu(self) -> Any:
        raise NotImplementedError(
            "psi4_lpbevvv: the term runs on the CPU only, and GPU4PySCF would use its own VV10 kernel in its place."
        )

    @property
    def _has_two_spins(self: Any) -> bool:
        return bool(self.istype("UHF") or self.istype("ROHF"))

    def _require_supported(self: Any) -> None:
        if not (self.istype("RHF") or self.istype("UHF")):
            raise NotImplementedError(
                "psi4_lpbevvv: GKS and the other spinor methods are not supported, since the term is built for one "
                "real density matrix. Use RKS, UKS or ROKS, with x2c() for scalar relativity."
            )

    def _term_input(self: Any, grids: Any = None) -> TermInput:
        df_basis, is_our_method = self._numint.keywords.df_basis, bool(self._method_in_use())
        return TermInput(self._nonlocal_request(), grids or self.nlcgrids, is_our_method, df_basis, self.max_memory)

    def _nonlocal_term(self: Any, grids: Any = None, mol: Any = None) -> MolecularTerm:
        return self._numint.term(mol or self.mol, self._term_input(grids), logger.new_logger(self))  # type: ignore[no-any-return]

    def _estimated_build(self: Any, dm: Any, rest: Floats) -> Build | None:
        """Within an SCF, and for a density matrix that knows its orbitals."""
        if (running := _RUNNING_SCF.get(self)) is None:
            return None
        builds, hcore = running
        if getattr(dm, "mo_coeff", None) is None:
            return builds.exact(total_density(dm))

        def size(fock: Floats) -> float:
            for_each_spin = fock + np.zeros(rest.shape)
            return float(np.linalg.norm(self.get_grad(dm.mo_coeff, dm.mo_occ, for_each_spin)))

        def error(fock: Floats) -> float:
            found = size(hcore + rest + fock)
            return found if found > 3.0 * (self.conv_tol_grad or np.sqrt(self.conv_tol)) else 0.0

        return builds.step(total_density(dm), error, size)
