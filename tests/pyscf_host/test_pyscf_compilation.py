"""The command that compiles the kernels ahead serves PySCF's jobs too."""

import pytest

from fresh_python import assert_compile_command_serves

IMPORTS = """
import numpy
from pyscf import gto, lib
from pyscf.pbc import gto as periodic
from psi4_lpbevvv.pyscf import KS
"""
JOBS = """
lib.num_threads(1)
atoms = "H 0 0 0; H 0.2 0.3 0.65"
for kernel in ("vvv", "rvv10", "vv10"):
    mf = KS(gto.M(atom=atoms, basis="6-31g", verbose=0), "rvv10", kernel=kernel)
    mf.grids.level = mf.nlcgrids.level = 1
    mf.run().Gradients().kernel()
    mf.TDA().run(nstates=1, exclude_nlc=False)
    mf.Hessian().kernel()
    cell = periodic.M(atom=atoms, a=3 * numpy.eye(3), basis="gth-szv", pseudo="gth-pade", mesh=[15] * 3, verbose=0)
    KS(cell, "rvv10", kernel=kernel, kpts=cell.make_kpts([1, 1, 1])).run().Gradients().run().get_stress()
KS(periodic.M(atom="He", a=3 * numpy.eye(3), basis="sto-3g", verbose=0), "rvv10").density_fit().run()
"""


@pytest.mark.long
def test_no_job_compiles_anything_after_the_command():
    assert_compile_command_serves(IMPORTS, JOBS)
