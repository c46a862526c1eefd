"""The nonlocal term inside PySCF's SCF object for a periodic cell."""

from tempfile import NamedTemporaryFile
from typing import Any, NoReturn

import numpy as np
from pyscf import gto, lib
from pyscf.lib import logger
from pyscf.pbc import dft, scf

from . import _bases
from ._cell_gradients import gradients_of
from ._cells.grids import grids_in_use
from ._cells.refusals import refuse, require_energy
from ._cells.term import CellTerm
from ._integrator import Integrator
from ._keywords import Keywords
from ._mean_field import MeanField, with_our_term
from ._molecules import grids as _molecular_grids


def with_periodic_term(mf: Any, keywords: Keywords) -> Any:
    if keywords.algorithm or keywords.df_basis:
        raise ValueError("psi4_lpbevvv: a cell is summed by Fourier transforms, so leave out algorithm and df_basis.")
    return with_our_term(mf, CellMeanField, CellIntegrator, keywords)


class CellIntegrator(Integrator):
    """A mixin for PySCF's periodic integrators. It stops the routes that would leave the term out."""

    def eval_xc_eff(self, *arguments: Any, **keywords: Any) -> Any:
        """PySCF's periodic gradients never ask whether there is a nonlocal term, but all of them come here."""
        if not self.hides_the_term:
            refuse("this route, which would leave the term out,", "Use mf.get_veff() and mf.Gradients().")
        return super().eval_xc_eff(*arguments, **keywords)  # type: ignore[misc]

    def carried_to(self, blank: Any) -> Any:
        """PySCF's conversions start a blank integrator, and so lose omega, define_xc_() and all else that was set."""
        classes = [cls for cls in type(self).__mro__[:-1] if not issubclass(cls, Integrator)]
        if foreign := [cls for cls in classes if not cls.__module__.startswith(("pyscf.", "psi4_lpbevvv."))]:
            refuse(
                f"the conversion of an integrator of your own class, {foreign[0].__name__},",
                "Start from KRKS or KUKS, or from PySCF's multigrid, and give that an integrator of your own.",
            )
        out = CellIntegrator.around(blank, self.keywords)
        vars(out).update({name: value for name, value in vars(self).items() if name not in {*vars(out), "_cache"}})
        return out


class CellMeanField(MeanField):
    """A mixin for the periodic RKS and UKS, and their k-point forms."""

    def get_veff(
        self: Any, cell: Any = None, dm: Any = None, dm_last: Any = None, vhf_last: Any = None, *more: Any, **named: Any
    ) -> Any:
        given = dict(zip(("hermi", "kpts", "kpts_band"), more, strict=False)) | named
        dm = self.make_rdm1() if dm is None else dm
        if wanted := self.do_nlc():
            term = self._nonlocal_term(cell, given.get("kpts", given.get("kpt")))
            result = term.evaluate(self._total_matrices(dm))
        elif not self._numint.hides_the_term:
            self._forget_results()
        with self._numint.hiding_the_term():
            rest = super().get_veff(cell, dm, dm_last, vhf_last, *more, **named)  # type: ignore[misc]
        if not wanted:
            return rest
        bands = given.get("kpts_band")
        fock = term.fock(result.potential, None if bands is None else np.reshape(bands, (-1, 3)))
        self.scf_summary.update({"nonlocal": result.energy, "e6": result.e6})
        total = rest + fock.reshape(rest.shape[self._has_two_spins :])
        return lib.tag_array(total, **{**vars(rest), "exc": rest.exc + result.energy})

    def scf(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if self.do_nlc():
            self.build(self.cell)  # It settles the k-points.
            self._nonlocal_term()  # Whatever it refuses, it does before PySCF's integrals.
        return super().scf(*arguments, **keywords)  # type: ignore[misc]

    def Gradients(self) -> Any:
        return gradients_of(self, super().Gradients)  # type: ignore[misc]

    nuc_grad_method = Gradients

    def to_kscf(self: Any) -> Any:
        return self._with_integrator_carried(super().to_kscf())  # type: ignore[misc]

    def multigrid_numint(self: Any, *arguments: Any, **keywords: Any) -> Any:
        return self._with_integrator_carried(super().multigrid_numint(*arguments, **keywords))  # type: ignore[misc]

    def gen_response(self, *_: Any, **__: Any) -> NoReturn:
        refuse("linear response", "Use finite differences of energies or forces.")

    stability = TDA = TDDFT = gen_response

    def newton(self) -> NoReturn:
        refuse("newton()", "Use DIIS, with smearing or a level shift.")

    def to_gks(self, *_: Any, **__: Any) -> NoReturn:
        refuse("GKS", "Use UKS.")

    def to_gpu(self) -> NoReturn:
        refuse("the GPU", "Stay on the CPU.")

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A cell comes back with this table flat if it is empty, and then PySCF cannot make its supercells.
        self.cell._ecpbas = np.reshape(self.cell._ecpbas, (-1, gto.BAS_SLOTS))
        if getattr(self.with_df, "_cderi_to_save", "") is None:  # Its density fitting comes back without a file.
            self.with_df._cderi_to_save = NamedTemporaryFile(dir=lib.param.TMPDIR)  # noqa: SIM115

    @property
    def _has_two_spins(self) -> bool:
        return isinstance(self, dft.uks.UKS | dft.kuks.KUKS)

    def _require_supported(self) -> None:
        require_energy(self)

    def _with_integrator_carried(self, converted: Any) -> Any:
        if converted._numint is not self._numint:
            converted._numint = self._numint.carried_to(converted._numint)
        return converted

    def _nonlocal_term(self: Any, cell: Any = None, kpts: Any = None) -> CellTerm:
        self._require_supported()
        cell, kpts = cell or self.cell, np.reshape(self.kpts if kpts is None else kpts, (-1, 3))
        grids, request = grids_in_use(self, cell), self._nonlocal_request()
        of_grids = tuple(grids.mesh) if isinstance(grids, dft.UniformGrids) else _molecular_grids.contents_of(grids)
        of_cell = *_bases.contents_of(cell), cell.lattice_vectors().tobytes(), cell.precision, cell.rcut

        def make() -> CellTerm:
            term, parameters = CellTerm(cell.copy(), grids, kpts, request, self.max_memory), request.parameters
            message = "Nonlocal term by psi4_lpbevvv, with all images: %s, b = %g, C = %g, on %s"
            logger.info(self, message, parameters.kernel, parameters.b, parameters.c, term.description)
            return term

        key = of_cell, of_grids, kpts.tobytes(), request, self.max_memory, lib.num_threads()
        return self._numint.cached_term(key, make)  # type: ignore[no-any-return]

    def _total_matrices(self: Any, dm: Any) -> Any:
        """(k-point, function, function). Only the Hermitian part has a density."""
        matrices, own_axes = np.asarray(dm), 3 if isinstance(self, scf.khf.KSCF) else 2
        if matrices.ndim > (own_axes + 1 if self._has_two_spins else own_axes):
            refuse("a batch of density matrices", "Give get_veff one at a time.")
        total = (matrices.sum(axis=0) if matrices.ndim > own_axes else matrices).reshape(-1, *matrices.shape[-2:])
        return 0.5 * (total + total.conj().swapaxes(1, 2))
