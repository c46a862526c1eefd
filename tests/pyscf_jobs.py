"""Small PySCF jobs. Both sides of a comparison use the same grids, so they can be coarse."""

from pyscf import dft, gto

FLUORIDE = "F 0 0 0; H 0.3 0.4 0.78"
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
AMIDOGEN = "N 0 0 0.142; H 0 0.802 -0.497; H 0.1 -0.77 -0.497"


def molecule(atoms=FLUORIDE, **settings):
    return gto.M(atom=atoms, **{"basis": "6-31g", "verbose": 0, "spin": int(atoms == AMIDOGEN), **settings})


def coarse(mf):
    mf.grids.atom_grid, mf.conv_tol = (35, 86), 1e-11
    return mf


def stock(mol=None, xc="wb97x-v", kind=dft.KS):
    mf = coarse(kind(molecule() if mol is None else mol, xc=xc))
    mf.nlcgrids.atom_grid = (24, 50)
    return mf
