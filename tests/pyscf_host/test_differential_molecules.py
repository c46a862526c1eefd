"""fast(mf) beside PySCF's own term, over every pair of reference, wrapper, add-on, parameter, copy and driver.

Both sides run the same script. Ours must give PySCF's numbers. PySCF's Hessian holds its grids still, so ours is
held to the slope of PySCF's gradient.
"""

import copy

import numpy as np
import pytest
from pyscf import dft, qmmm, scf, sgx, tdscf

from psi4_lpbevvv.pyscf import KS, fast
from pyscf_jobs import WATER, along_direction, cases_with_every_pair, molecule, slope_of_gradient, unpickled

TRIHYDROGEN = "H 0 0 0; H 0.1 0.2 0.8; H 0.3 1.1 1.7"
REFERENCES = {
    "RKS": lambda: dft.RKS(molecule(TRIHYDROGEN, charge=1)),
    "symmetry": lambda: dft.RKS(molecule(WATER, basis="sto-3g", symmetry=True)),
    "UKS": lambda: dft.UKS(molecule(TRIHYDROGEN, spin=1)),
    "ROKS": lambda: dft.ROKS(molecule(TRIHYDROGEN, spin=1)),
}


def with_small_cavity(mf):
    mf.with_solvent.lebedev_order = 11
    return mf


def with_cosx(mf):
    mf = sgx.sgx_fit(mf)
    mf.with_df.grids_level_i = mf.with_df.grids_level_f = 0
    return mf


WRAPPERS = {
    "no wrapper": lambda mf: mf,
    "density_fit": lambda mf: mf.density_fit(),
    "newton": lambda mf: mf.newton(),
    "x2c": lambda mf: mf.x2c(),
    "PCM": lambda mf: with_small_cavity(mf.PCM()),
    "ddCOSMO": lambda mf: with_small_cavity(mf.ddCOSMO()),
    "smearing": lambda mf: scf.addons.smearing(mf, sigma=0.02),
    "point charge": lambda mf: qmmm.mm_charge(mf, [[0.0, 0.0, 4.0]], [0.3]),
    "COSX": with_cosx,
    "undone density_fit": lambda mf: mf.density_fit().undo_df().set(direct_scf=True),
}


def in_field(mf):
    hcore = mf.get_hcore() + 0.01 * mf.mol.intor("int1e_r")[2]
    return mf.set(get_hcore=lambda *_: hcore)


ADD_ONS = {
    "no add-on": lambda mf: mf,
    "dynamic level shift": lambda mf: scf.addons.dynamic_level_shift_(mf, factor=0.25),
    "frac_occ": scf.addons.frac_occ,
    "field": in_field,
    "level shift": lambda mf: mf.set(level_shift=0.05),
    "pruned by density": lambda mf: mf.set(small_rho_cutoff=1e-7),
    "one grid for both": lambda mf: mf.set(nlcgrids=mf.grids),
}


def own_coefficients(_xc_code):
    return (((3.5, 0.02), 1.0),)


class OwnIntegrator(dft.numint.NumInt):
    nlc_coeff = staticmethod(own_coefficients)


def with_coefficients(mf):
    mf._numint.nlc_coeff = own_coefficients
    return mf


def with_wrapped_coefficients(mf):
    earlier = mf._numint.nlc_coeff
    mf._numint.nlc_coeff = lambda code: [((0.6 * b, c), share) for (b, c), share in earlier(code)]
    return mf


PARAMETERS = {
    "xc": lambda mf: mf.set(xc="wb97x-v"),
    "meta-GGA": lambda mf: mf.set(xc="b97m-v"),
    "nlc": lambda mf: mf.set(xc="b3lyp", nlc="vv10"),
    "omega": lambda mf: mf.set(xc="wb97x-v", omega=0.2),
    "define_xc_": lambda mf: mf.define_xc_("blyp", "GGA"),
    "nlc_coeff": with_coefficients,
    "wrapped nlc_coeff": with_wrapped_coefficients,
    "own integrator": lambda mf: mf.set(_numint=OwnIntegrator()),
    "keywords": with_coefficients,  # Our side has them in fast() instead.
    "xc after KS()": lambda mf: mf.set(xc="wb97x-v"),  # Our side starts from one of our methods.
}
ORDERS = ("fast first", "fast between", "fast last")
COPIES = {"no copy": lambda mf: mf, "copy": lambda mf: mf.copy(), "deepcopy": copy.deepcopy, "pickle": unpickled}


def gradient(mf, **settings):
    return mf.nuc_grad_method().set(**settings).kernel()


def response(mf):
    shape = np.shape(mf.make_rdm1())
    change = 0.05 * np.random.default_rng(0).normal(size=shape)
    return mf.gen_response(hermi=1)(change + change.swapaxes(-1, -2))


def scanned(mf):
    moved = mf.mol.set_geom_(1.03 * mf.mol.atom_coords(), unit="bohr", inplace=False)
    return np.append(*mf.nuc_grad_method().as_scanner()(moved))


DRIVERS = {
    "Fock matrix": lambda mf: mf.get_fock(),
    "to_uks": lambda mf: mf.to_uks().kernel(),
    "gradient": gradient,
    "grid response": lambda mf: gradient(mf, grid_response=True),
    "gradient's get_veff": lambda mf: mf.nuc_grad_method().get_veff(),
    "scanner": scanned,
    "gen_response": response,
    "TDA": lambda mf: tdscf.TDA(mf).set(exclude_nlc=False, nstates=2).kernel()[0],
    "TDDFT as it comes": lambda mf: tdscf.TDDFT(mf).set(nstates=2).kernel()[0],
    "stability": lambda mf: mf.stability(return_status=True)[2],
    "Hessian": lambda mf: along_direction(mf.Hessian().kernel()),
}
CLOSURES = ("dynamic level shift", "frac_occ", "field")
RESPONSES = ("gen_response", "TDA", "TDDFT as it comes", "stability", "Hessian")
# What PySCF cannot do with its own term, and what cannot be put in that order.
IMPOSSIBLE = [
    (["pickle"], [*CLOSURES, "define_xc_", "wrapped nlc_coeff"]),
    (["copy", "deepcopy"], ["dynamic level shift"]),  # Its function goes on using the original.
    (["Hessian"], ["ROKS", "COSX", "ddCOSMO", "field"]),  # The field's matrix is that of one geometry.
    (["smearing"], [*RESPONSES, "frac_occ", "level shift"]),
    (["frac_occ"], ["to_uks"]),
    (["own integrator"], ["fast first"]),
    (["xc after KS()"], ["fast between", "fast last"]),
]
CASES = cases_with_every_pair(
    (REFERENCES, WRAPPERS, ADD_ONS, PARAMETERS, ORDERS, COPIES, DRIVERS), IMPOSSIBLE, in_ci=12, seed=21
)


def start(reference):
    mf = REFERENCES[reference]().set(xc="vv10", conv_tol=1e-11, conv_tol_grad=1e-6, conv_tol_cpscf=1e-6, chkfile=None)
    mf.grids.atom_grid, mf.nlcgrids.atom_grid = (20, 50), (16, 38)
    return mf


def with_our_term(mf, parameter):
    if parameter == "xc after KS()":
        ours = KS(mf.mol, "rvv10")
        mf = mf.set(_numint=ours._numint, xc=ours.xc, nlc=ours.nlc)
    return fast(mf, **({"b": 3.5, "c": 0.02} if parameter == "keywords" else {}))


def numbers(mf, steps, driver):
    for step in steps:
        mf = step(mf)
    energy = mf.kernel()
    assert mf.converged
    return energy, np.asarray(driver(mf), dtype=float)


@pytest.mark.parametrize(("reference", "wrapper", "add_on", "parameter", "order", "how_copied", "driver"), CASES)
def test_same_numbers_as_pyscf(reference, wrapper, add_on, parameter, order, how_copied, driver):
    steps = [PARAMETERS[parameter], WRAPPERS[wrapper], ADD_ONS[add_on]]
    energy, expected = numbers(start(reference), steps, slope_of_gradient if driver == "Hessian" else DRIVERS[driver])
    if parameter == "keywords":
        steps[0] = lambda mf: mf
    steps.insert((0, 1, 3)[ORDERS.index(order)], lambda mf: with_our_term(mf, parameter))
    steps.append(COPIES[how_copied])
    our_energy, found = numbers(start(reference), steps, DRIVERS[driver])
    assert our_energy == pytest.approx(energy, abs=1e-6)
    np.testing.assert_allclose(found, expected, rtol=0, atol=5e-5 if driver == "Hessian" else 3e-6)
