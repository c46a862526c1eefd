"""The nonlocal term inside one of PySCF's periodic SCF objects, and inside its gradients."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
from pyscf import gto, lib
from pyscf.lib import logger
from pyscf.pbc import dft, grad, scf

from .._plan import Request
from ._cell_term import CellTerm
from ._settings import Settings


def with_periodic_term(mf: Any, settings: Settings) -> Any:
    _require_supported(mf)
    if settings.algorithm or settings.df_basis:
        raise ValueError("psi4_lpbevvv: a cell is summed by Fourier transforms, so leave out algorithm and df_basis.")
    is_ours = isinstance(mf, MeanField)
    out = lib.view(mf, type(mf) if is_ours else lib.make_class((MeanField, type(mf))))
    out._numint, out.scf_summary = copy.copy(mf._numint), dict(mf.scf_summary)
    if not isinstance(out._numint, Integrator):
        lib.set_class(out._numint, (Integrator, type(mf._numint)))
    out._numint.settings, out._numint._term = settings.after(mf._numint.settings if is_ours else None), None
    if not out.do_nlc():
        raise ValueError(f"psi4_lpbevvv: {mf.xc} has no VV10 term. Set mf.xc, or mf.nlc, before fast(mf).")
    out._request()  # Bad keywords are refused now.
    return out


def _require_supported(mf: Any) -> None:
    if not isinstance(mf, dft.rks.KohnShamDFT):
        raise TypeError(f"psi4_lpbevvv: fast() takes a Kohn-Sham object of PySCF's, not {type(mf).__name__}.")
    kinds = dft.rks.RKS, dft.uks.UKS, dft.krks.KRKS, dft.kuks.KUKS
    if not isinstance(mf, kinds) or hasattr(mf, "_scf"):
        _refuse("a reference other than RKS and UKS, or newton(),", "Use RKS, UKS, KRKS or KUKS.")
    if hasattr(mf.kpts, "kpts_ibz"):
        _refuse("the symmetry of k-points", "Give the whole mesh of k-points.")
    if mf.cell.dimension != 3:
        _refuse(f"a cell of dimension {mf.cell.dimension}", "Use a three-dimensional one with a vacuum.")
    grids = mf.nlcgrids
    if not isinstance(grids, dft.UniformGrids) or grids._coords is not None:
        _refuse("a grid that is not a uniform mesh", "Set mf.nlcgrids = pyscf.pbc.dft.UniformGrids(cell).")


def _refuse(what: str, way_out: str) -> NoReturn:
    raise NotImplementedError(f"psi4_lpbevvv: {what} is not supported with the periodic term. {way_out}")


class Integrator:
    """A mixin for PySCF's integrators. It holds the term, and stops the routes that would leave it out."""

    __name_mixin__ = "Fast"
    settings: Settings
    hidden = False
    _term: tuple[object, CellTerm] | None = None

    @contextmanager
    def hiding_the_term(self) -> Iterator[None]:
        with lib.temporary_env(self, hidden=True):
            yield

    def eval_xc_eff(self, *arguments: Any, **keywords: Any) -> Any:
        """PySCF's periodic gradients never ask whether there is a nonlocal term, but all of them come here."""
        if not self.hidden:
            _refuse("this route, which would leave the term out,", "Use mf.get_veff() and mf.Gradients().")
        return super().eval_xc_eff(*arguments, **keywords)  # type: ignore[misc]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_term"}


class MeanField:
    """A mixin for the periodic RKS and UKS, and their k-point forms."""

    __name_mixin__ = "Fast"

    def do_nlc(self: Any) -> bool:
        if not isinstance(self._numint, Integrator):
            raise NotImplementedError("psi4_lpbevvv: mf._numint was replaced, and our term with it. Call fast() last.")
        return not self._numint.hidden and bool(super().do_nlc())  # type: ignore[misc]

    def get_veff(
        self: Any, cell: Any = None, dm: Any = None, dm_last: Any = None, vhf_last: Any = None, *more: Any, **named: Any
    ) -> Any:
        given = dict(zip(("hermi", "kpts", "kpts_band"), more, strict=False)) | named
        dm = self.make_rdm1() if dm is None else dm
        wanted = self.do_nlc()
        if wanted:
            term = self._nonlocal_term(cell, given.get("kpts", given.get("kpt")))
            result, potential = term.evaluate(self._total_matrices(dm))
        with self._numint.hiding_the_term():
            rest = super().get_veff(cell, dm, dm_last, vhf_last, *more, **named)  # type: ignore[misc]
        if not wanted:
            return rest
        bands = given.get("kpts_band")
        fock = term.fock(potential, None if bands is None else np.reshape(bands, (-1, 3)))
        self.scf_summary.update({"nonlocal": result.energy, "e6": result.e6})
        total = rest + fock.reshape(rest.shape[self._by_spin :])
        return lib.tag_array(total, **{**vars(rest), "exc": rest.exc + result.energy})

    def dump_flags(self: Any, verbose: Any = None) -> Any:
        super().dump_flags(verbose)  # type: ignore[misc]
        if self.do_nlc():
            _require_supported(self)
            found = self._request().parameters
            message = "Nonlocal term by psi4_lpbevvv, with all images: %s, b = %g, C = %g, mesh = %s"
            logger.new_logger(self, verbose).info(message, found.kernel, found.b, found.c, self.nlcgrids.mesh)
        return self

    def Gradients(self: Any) -> Any:
        if isinstance(self, scf.khf.KSCF) or isinstance(self._numint, dft.multigrid.MultiGridNumInt2):
            made = super().Gradients()  # type: ignore[misc]
            return lib.set_class(made, (Gradients, type(made)))
        return SinglePointGradients(self)

    nuc_grad_method = Gradients

    def to_kscf(self: Any) -> Any:
        out = super().to_kscf()  # type: ignore[misc]
        return with_periodic_term(lib.view(out, lib.drop_class(type(out), MeanField)), self._numint.settings)

    def gen_response(self, *_: Any, **__: Any) -> NoReturn:
        _refuse("linear response", "Use finite differences of energies or forces.")

    stability = TDA = TDDFT = gen_response

    def newton(self) -> NoReturn:
        _refuse("newton()", "Use DIIS, with smearing or a level shift.")

    def to_gks(self, *_: Any, **__: Any) -> NoReturn:
        _refuse("GKS", "Use UKS.")

    def to_gpu(self) -> NoReturn:
        _refuse("the GPU", "Stay on the CPU.")

    @property
    def _by_spin(self) -> bool:
        return isinstance(self, dft.uks.UKS | dft.kuks.KUKS)

    def _request(self: Any) -> Request:
        code = self.xc if self._numint.is_nlc(self.xc) else self.nlc
        return self._numint.settings.request(self._numint.libxc.nlc_coeff(code))  # type: ignore[no-any-return]

    def _nonlocal_term(self: Any, cell: Any = None, kpts: Any = None) -> CellTerm:
        """The last one, unless something that it was made from has changed."""
        _require_supported(self)
        cell, kpts = cell or self.cell, np.reshape(self.kpts if kpts is None else kpts, (-1, 3))
        arrays = cell._atm, cell._bas, cell._env[gto.PTR_ENV_START :], cell.lattice_vectors(), kpts
        mesh, request = tuple(self.nlcgrids.mesh), self._request()
        key = *(array.tobytes() for array in arrays), cell.cart, cell.precision, mesh, request, self.max_memory
        if self._numint._term is None or self._numint._term[0] != key:
            self._numint._term = None  # Its memory is needed.
            self._numint._term = key, CellTerm(cell.copy(), mesh, kpts, request, self.max_memory)
        return self._numint._term[1]  # type: ignore[no-any-return]

    def _total_matrices(self: Any, dm: Any) -> Any:
        """(k-point, function, function). Only the Hermitian part has a density."""
        matrices, own_axes = np.asarray(dm), 2 + isinstance(self, scf.khf.KSCF)
        if matrices.ndim > own_axes + self._by_spin:
            _refuse("a batch of density matrices", "Give get_veff one at a time.")
        total = (matrices.sum(axis=0) if matrices.ndim > own_axes else matrices).reshape(-1, *matrices.shape[-2:])
        return 0.5 * (total + total.conj().swapaxes(1, 2))


class Gradients:
    """A mixin that lets PySCF do all but the nonlocal term, and adds that."""

    __name_mixin__ = "Fast"
    base: Any

    def grad_elec(self, mo_energy: Any = None, mo_coeff: Any = None, mo_occ: Any = None, atmlst: Any = None) -> Any:
        mf = self.base
        with mf._numint.hiding_the_term():
            rest = super().grad_elec(mo_energy, mo_coeff, mo_occ, atmlst)  # type: ignore[misc]
        if not mf.do_nlc():
            return rest
        ours = mf._nonlocal_term().gradient(mf._total_matrices(mf.make_rdm1(mo_coeff, mo_occ)))
        return rest + (ours if atmlst is None else ours[list(atmlst)])

    def get_stress(self) -> Any:
        mf = self.base
        with mf._numint.hiding_the_term():
            rest = super().get_stress()  # type: ignore[misc]
        return rest + mf._nonlocal_term().stress(mf._total_matrices(mf.make_rdm1())) if mf.do_nlc() else rest


class SinglePointGradients(grad.krhf.Gradients):
    """At one k-point, PySCF has forces only for its multigrid. The k-point form of the same solution has them."""

    def grad_elec(self, mo_energy: Any = None, mo_coeff: Any = None, mo_occ: Any = None, atmlst: Any = None) -> Any:
        given = {"mo_energy": mo_energy, "mo_coeff": mo_coeff, "mo_occ": mo_occ}
        mf = self.base.copy().set(**{name: np.asarray(value) for name, value in given.items() if value is not None})
        return mf.to_kscf().Gradients().grad_elec(atmlst=atmlst)

    def get_stress(self) -> Any:
        return self.base.to_kscf().Gradients().get_stress()
