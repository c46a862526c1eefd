"""Optimise water with ωB97X-V in PySCF, and compute its frequencies from the Hessian. It needs no Psi4.

pip install ".[pyscf]"
python samples/pyscf/frequencies.py
"""

import numpy as np
from pyscf import dft, gto
from pyscf.geomopt.geometric_solver import optimize
from pyscf.hessian import thermo

from psi4_lpbevvv.pyscf import fast


def method(mol):
    mf = dft.RKS(mol, xc="wb97x-v").density_fit()
    mf.nlcgrids.level = 1  # The nonlocal term is smooth, and needs far fewer points than the rest.
    return fast(mf)


water = optimize(method(gto.M(atom="O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47", basis="def2-svp", verbose=0)))
hessian = method(water).run().Hessian().kernel()
wavenumbers = thermo.harmonic_analysis(water, hessian)["freq_wavenumber"]
print("Harmonic frequencies in cm⁻¹:", wavenumbers.round())

# Experiment's harmonic values: W. S. Benedict, N. Gailar and E. K. Plyler, J. Chem. Phys. 24, 1139 (1956).
np.testing.assert_allclose(wavenumbers, [1648, 3832, 3943], rtol=0.02)
