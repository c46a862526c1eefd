"""The nonlocal term in PySCF, with gradients, response and Hessians; and for solids, with forces and stress.

=================  ===========================================================================
kernel             "vvv", "vvv_raw", "equal_omega", "rvv10" or "vv10"; by default the method's
algorithm          "df", "fmm" or "direct"; by default the fastest that is accurate and fits
b, c               VV10's b and C; by default the method's
beta, alpha        β and α of the separable kernels
rho_cutoff         points with less density than this are left out of E6
tolerance          the error in E6 that "fmm" aims at
df_basis           the auxiliary basis of "df", by name
=================  ===========================================================================

Both functions take these keywords. The results are in `mf.scf_summary`, as "nonlocal", "e6" and "c6".

>>> from pyscf import gto
>>> mf = KS(gto.M(atom="He 0 0 0", basis="6-31g", verbose=0), "lpbevvv").run()
>>> bool(mf.converged and mf.scf_summary["e6"] < 0)
True
"""

from typing import Any as _Any

from pyscf import dft as _dft

from .._functionals import FUNCTIONALS as _FUNCTIONALS
from .._nonlocal.model import parameters as _parameters
from . import _mean_field, _molecular_mean_field
from ._keywords import Keywords as _Keywords

__all__ = ["KS", "fast"]


def fast(
    mf: _Any,
    *,
    kernel: str | None = None,
    algorithm: str | None = None,
    b: float | None = None,
    c: float | None = None,
    beta: float | None = None,
    alpha: float | None = None,
    rho_cutoff: float | None = None,
    tolerance: float | None = None,
    df_basis: str | None = None,
) -> _Any:
    """A copy of a Kohn-Sham object, of a molecule or a cell, whose VV10 term is computed here."""
    return _with_our_term(mf, _Keywords.checked(None, locals()))


def KS(
    mol: _Any,
    name: str = "lpbevvv",
    *,
    omega: float | None = None,
    kpts: _Any = None,
    kernel: str | None = None,
    algorithm: str | None = None,
    b: float | None = None,
    c: float | None = None,
    beta: float | None = None,
    alpha: float | None = None,
    rho_cutoff: float | None = None,
    tolerance: float | None = None,
    df_basis: str | None = None,
) -> _Any:
    """RKS or UKS, by the spin, for one of our methods or NAME-fast.

    `omega` is the range separation. `mol` may be a periodic cell, and then `kpts` are its k-points.
    """
    method = str(name).lower()
    functional = _FUNCTIONALS.get(method)
    if functional is None and not method.endswith("-fast"):
        raise ValueError(f"Unknown method {name!r}. Choose one of {', '.join(_FUNCTIONALS)}, or NAME-fast.")
    if hasattr(mol, "lattice_vectors"):
        from pyscf.pbc import dft as periodic

        mf = (periodic.UKS if mol.spin else periodic.RKS)(mol, **({} if kpts is None else {"kpts": kpts}))
    elif kpts is not None:
        raise ValueError("kpts are for a periodic cell, and this is a molecule.")
    else:
        mf = (_dft.UKS if mol.spin else _dft.RKS)(mol)
    if functional is None:
        mf.xc = method.removesuffix("-fast")
    else:
        long_range = f"LR_HF({functional.omega!r}) + " if functional.omega else ""
        mf.xc, mf.nlc = f"{long_range}{functional.exchange}, {functional.correlation}", "vv10"
    if omega is not None:
        if not (functional.omega if functional else mf._numint.rsh_coeff(mf.xc)[0]):
            raise ValueError(f"{method} has no range separation, so omega cannot be set.")
        mf.omega = _parameters.require_between("omega", omega, *_parameters.RANGE_SEPARATIONS)
    return _with_our_term(mf, _Keywords.checked(functional, locals()))


def _with_our_term(mf: _Any, keywords: _Keywords) -> _Any:
    if hasattr(getattr(mf, "mol", None), "lattice_vectors"):
        from ._cell_mean_field import with_periodic_term  # PySCF's periodic modules are slow to import.

        return with_periodic_term(mf, keywords)
    mixins = _molecular_mean_field.MolecularMeanField, _molecular_mean_field.MolecularIntegrator
    return _mean_field.with_our_term(mf, *mixins, keywords)
