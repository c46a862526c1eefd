"""PySCF's numerical integrator, with our term in it. It is shared by all copies and wrappers of one SCF object."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.lib import logger

from . import _grids
from ._settings import Settings
from ._term import Job, MolecularTerm, total_density


class Integrator:
    """A mixin for NumInt."""

    __name_mixin__ = "Fast"
    libxc: Any
    settings: Settings
    hidden = False
    _term: MolecularTerm | None = None
    _key: tuple[object, ...] = ()

    @staticmethod
    def around(numint: Any, settings: Settings) -> "Integrator":
        out = copy.copy(numint)
        if not isinstance(out, Integrator):
            lib.set_class(out, (Integrator, type(numint)))
        out.settings, out._term, out._key = settings, None, ()
        return out  # type: ignore[no-any-return]

    def nlc_coeff(self, _xc_code: str) -> Any:
        """Every piece of PySCF's own VV10 starts here, so any route that we do not serve stops here."""
        raise NotImplementedError(
            "psi4_lpbevvv: this route would use PySCF's VV10 kernel in the place of ours. Make gradients, Hessians "
            "and response from the object itself, as with mf.Gradients(), mf.Hessian() and mf.gen_response()."
        )

    def nr_nlc_vxc(self, mol: Any, grids: Any, xc_code: str, dm: Any, *_: Any, **__: Any) -> tuple[float, float, Any]:
        matrix = total_density(dm)
        build = self.term(mol, self.job(grids, xc_code, mol.max_memory), logger.new_logger(mol)).build(matrix)
        return float(np.vdot(matrix, mol.intor_symmetric("int1e_ovlp"))), build.energy, build.fock

    def job(self, grids: Any, xc_code: str, max_memory: float) -> Job:
        return Job(self.settings, self.settings.request(self.libxc.nlc_coeff(xc_code)), grids, max_memory)

    def term(self, mol: Any, job: Job, log: Any) -> MolecularTerm:
        """The last one, unless something that it was made from has changed."""
        molecule = mol._atm.tobytes(), mol._bas.tobytes(), mol._env[gto.PTR_ENV_START :].tobytes(), mol.cart
        given_points = None if job.grids.coords is None else (hash(job.grids.weights.tobytes()), job.grids.coords.sum())
        key = *molecule, *_grids.settings_of(job.grids), given_points, job.request, job.max_memory, lib.num_threads()
        if self._term is None or key != self._key:
            self._term = None  # Its memory is needed.
            self._term, self._key = MolecularTerm(mol, job), key
            _describe(self._term, log)
        return self._term

    def release(self) -> None:
        self._term = None

    @contextmanager
    def hiding_the_term(self) -> Iterator[None]:
        """While PySCF does the rest of a step, the functional says that it has no nonlocal part."""
        with lib.temporary_env(self, hidden=True):
            yield

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_term", "_key")}


def _describe(term: MolecularTerm, log: Any) -> None:
    parameters, plan = term.job.request.parameters, term.plan
    log.info("Nonlocal term by psi4_lpbevvv: %s, b = %g, C = %g", parameters.kernel, parameters.b, parameters.c)
    points = np.count_nonzero(plan.quadrature.grid.weights)
    log.info(
        "    %s on %d points (%s), %.0f MB",
        plan.algorithm,
        points,
        plan.quadrature.description,
        plan.bytes_needed / 1e6,
    )
    for note in plan.notes:
        log.note("psi4_lpbevvv: %s", note)
