"""What is refused for a cell: by us, and where PySCF itself cannot do the rest of the functional."""

from typing import Any, NoReturn

from pyscf.pbc import df, dft, scf

from .grids import grids_in_use

_BY_DIFFERENCES = "Take finite differences of the energy."


def refuse(what: str, way_out: str) -> NoReturn:
    raise NotImplementedError(f"psi4_lpbevvv: {what} is not supported with the periodic term. {way_out}")


def require_energy(mf: Any) -> None:
    if not isinstance(mf, dft.rks.RKS | dft.uks.UKS | dft.krks.KRKS | dft.kuks.KUKS) or "_scf" in vars(mf):
        refuse("a reference other than RKS and UKS, or newton(),", "Use RKS, UKS, KRKS or KUKS.")
    if hasattr(mf.kpts, "kpts_ibz"):
        refuse("the symmetry of k-points", "Give the whole mesh of k-points.")
    if mf.cell.dimension != 3:
        refuse(f"a cell of dimension {mf.cell.dimension}", "Use a three-dimensional one with a vacuum.")
    grids = mf.nlcgrids
    is_mesh = isinstance(grids, dft.UniformGrids) and grids._coords is None and grids._weights is None
    if not (is_mesh or isinstance(grids, dft.BeckeGrids)):
        refuse("an nlcgrids other than BeckeGrids or a plain UniformGrids", "Leave mf.nlcgrids as PySCF sets it.")
    if has_multigrid(mf) and hasattr(mf._numint, "get_veff_ip1") and mf._numint._xc_type(mf.xc) == "MGGA":
        _lacking("multigrid at the Γ point for a meta-GGA", "Leave out multigrid_numint().")


def require_forces(mf: Any) -> None:
    _require_plane_waves(mf, "forces")
    if mf._numint._xc_type(mf.xc) == "MGGA":
        _lacking("forces of a meta-GGA", f"{_BY_DIFFERENCES} Or use a GGA, such as rvv10 or pbe-rvv10l.")
    if has_multigrid_forces(mf):
        if mf._numint.is_hybrid_xc(mf.xc):  # PySCF's would lack the exact exchange, without a word.
            _lacking("multigrid forces of a hybrid", "Leave out multigrid_numint().")
    elif has_multigrid(mf) and isinstance(mf, scf.khf.KSCF):
        _lacking("multigrid forces with k-points", "Leave out multigrid_numint().")
    elif not mf.cell._pseudo:
        _lacking("forces without GTH pseudopotentials", f"{_BY_DIFFERENCES} Or set cell.pseudo.")


def require_stress(mf: Any) -> None:
    _require_plane_waves(mf, "stress")
    if mf._numint.is_hybrid_xc(mf.xc):
        _lacking("stress of a hybrid functional", _BY_DIFFERENCES)
    if has_multigrid(mf):
        _lacking("stress with multigrid", "Leave out multigrid_numint().")
    if not isinstance(mf.grids, dft.UniformGrids):
        _lacking("stress on atom-centred grids", "Leave mf.grids as PySCF sets it.")


def has_multigrid(mf: Any) -> bool:
    return isinstance(mf._numint, dft.multigrid.MultiGridNumInt)


def has_multigrid_forces(mf: Any) -> bool:
    return isinstance(mf._numint, dft.multigrid.MultiGridNumInt2) and not isinstance(mf, scf.khf.KSCF)


def _require_plane_waves(mf: Any, derivative: str) -> None:
    if not isinstance(mf.with_df, df.FFTDF) or mf.rsjk:
        _lacking(
            f"{derivative} with Gaussian density fitting, or with any integrals but those of FFTDF",
            f"{_BY_DIFFERENCES} Or use GTH pseudopotentials without density_fit().",
        )
    if mf.cell._ecp:
        _lacking(f"{derivative} with ECPs", f"{_BY_DIFFERENCES} Or use GTH pseudopotentials.")
    if getattr(mf, "with_x2c", None):
        _lacking(f"{derivative} with X2C", _BY_DIFFERENCES)
    if mf.do_nlc() and not isinstance(grids_in_use(mf, mf.cell), dft.UniformGrids):
        refuse(
            f"the {derivative} on atom-centred nlcgrids, which all-electron cores need,",
            f"{_BY_DIFFERENCES} Or use GTH pseudopotentials, and leave mf.nlcgrids as PySCF sets it.",
        )


def _lacking(what: str, way_out: str) -> NoReturn:
    raise NotImplementedError(f"psi4_lpbevvv: for a cell, PySCF has no {what}. {way_out}")
