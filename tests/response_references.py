"""ωB97X-V/6-31G from PySCF 2.15 with its nonlocal response on, in hartree.

Each came from exact integrals and unpruned grids:

    mf = dft.RKS(gto.M(atom=WATER, basis="6-31g"), xc="wb97x-v")  # UKS for AMIDOGEN and STRETCHED
    mf.grids.atom_grid, mf.nlcgrids.atom_grid = (75, 302), (30, 110)
    mf.grids.prune = mf.nlcgrids.prune = None
    td = mf.run(conv_tol=1e-11).TDA()  # or TDDFT(); singlet=False for the triplets
    td.run(nstates=4, exclude_nlc=False).e

With exclude_nlc=True the lowest singlet falls by 4.4e-5 and the lowest doublet by 5.2e-5, twice what the tests allow.
"""

LIKE_PYSCF = {
    "scf_type": "pk",
    "dft_radial_points": 75,
    "dft_spherical_points": 302,
    "dft_vv10_radial_points": 30,
    "dft_vv10_spherical_points": 110,
}

EXCITATIONS = {
    ("singlets", "TDA"): [0.30085815, 0.38147897, 0.38170072, 0.47562089],
    ("singlets", "RPA"): [0.30006590, 0.37886325, 0.38153015, 0.47366294],
    ("triplets", "TDA"): [0.27426622, 0.34289088, 0.36347188, 0.42521565],
    ("triplets", "RPA"): [0.27349095, 0.34114580, 0.36282734, 0.42327354],
    ("doublet", "TDA"): [0.07218450, 0.25328742, 0.30619950, 0.31971865],
    ("doublet", "RPA"): [0.07097070, 0.25297087, 0.30470547, 0.31883029],
}

# The energy, and the two lowest eigenvalues of A + B as built from mf.gen_response(hermi=1, with_nlc=True). The
# broken solution started from one spin on each atom.
STRETCHED = "H 0 0 0\nH 0 0 2.5"
SYMMETRIC = -0.92287375, [-0.18466801, 0.48549129]
BROKEN = -0.99835123, [0.22579025, 0.25741578]
