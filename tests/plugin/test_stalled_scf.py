"""The separable kernels can stall an SCF on a faint, flat tail of the density. The error names a way out that works."""

import re

import psi4
import pytest

from psi4_jobs import output, wavefunction

CATION = "1 1\nLi 0 0 0\nHe 0 0 2.0\nsymmetry c1"
SETTINGS = {"basis": "6-31g", "scf_type": "pk", "dft_radial_points": 75, "dft_spherical_points": 302}
SETTINGS |= {"d_convergence": 1e-8, "maxiter": 10}


@pytest.mark.parametrize("kernel", ["vvv", "vvv_raw"])
def test_the_advice_of_a_stalled_scf_makes_it_converge(kernel):
    with pytest.raises(psi4.SCFConvergenceError, match="faint and flat") as caught:
        wavefunction("lpbevvv", CATION, lpbevvv_kernel=kernel, **SETTINGS)
    assert "faint and flat" in output()
    option, value = re.search(r"set (\w+) (\S+)", str(caught.value)).groups()
    cured = wavefunction("lpbevvv", CATION, lpbevvv_kernel=kernel, **SETTINGS, **{option: float(value)})
    assert cured.iteration_ < SETTINGS["maxiter"]


@pytest.mark.parametrize(
    "options", [{"lpbevvv_kernel": "vv10"}, {"dft_vv10_rho_cutoff": 1e-6}], ids=["damped kernel", "tail left out"]
)
def test_no_advice_where_a_tail_cannot_be_the_cause(options):
    with pytest.raises(psi4.SCFConvergenceError) as caught:
        wavefunction("lpbevvv", CATION, **SETTINGS | options | {"maxiter": 3})
    assert "faint and flat" not in str(caught.value)
