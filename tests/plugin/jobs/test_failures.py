"""A failed job leaves nothing behind: the options are as they were, the message is short, and the next job runs."""

import psi4
import pytest
from psi4.driver import frac

from psi4_jobs import HYDROGEN, energy, nonlocal_grid, output, prepare

SMALL = {"scf_type": "df", "reference": "rhf", "dft_radial_points": 30, "dft_spherical_points": 50}
FAILURES = {
    "SCF": (lambda: psi4.energy("lpbevvv"), {"maxiter": 2}, "converge"),
    "grid": (lambda: psi4.energy("lpbevvv"), {"dft_spherical_points": 100}, "Lebedev"),
    "optimisation": (lambda: psi4.optimize("lpbevvv"), {"maxiter": 2}, "converge"),
    "frequency": (lambda: psi4.frequency("lpbevvv"), {"maxiter": 2}, "converge"),
    "extrapolation": (lambda: psi4.energy("lpbevvv/cc-pv[dt]z"), {"maxiter": 2}, "converge"),
    "C++ in a displacement": (lambda: psi4.gradient("lpbevvv"), {"wcombine": True}, "wcombine|WCOMBINE"),
    "frac_traverse": (lambda: frac.frac_traverse("lpbevvv"), {"maxiter": 2}, "converge"),
}


def state():
    return psi4.p4util.prepare_options_for_modules(changedOnly=True, commandsInsteadDict=True)


@pytest.mark.parametrize("name", FAILURES)
@pytest.mark.long
def test_the_next_job_runs(name):
    expected = energy("lpbevvv", HYDROGEN, basis="cc-pvdz", **SMALL, **nonlocal_grid(20, 50))
    job, options, cause = FAILURES[name]
    prepare(HYDROGEN, **SMALL | nonlocal_grid(20, 50) | options)
    before = state()
    with pytest.raises(Exception, match=cause) as caught:
        job()
    assert len(str(caught.value)) < 400
    assert state() == before
    psi4.set_options({"basis": "cc-pvdz", "maxiter": 100, **SMALL} | ({"wcombine": False} if "C++" in name else {}))
    assert psi4.energy("lpbevvv") == pytest.approx(expected, abs=1e-9)
    assert output().count("Computation Completed") >= 2


def test_a_script_can_go_on_from_an_scf_that_did_not_converge():
    expected = energy("lpbevvv", HYDROGEN, **SMALL)
    with pytest.raises(psi4.SCFConvergenceError) as caught:
        energy("lpbevvv", HYDROGEN, maxiter=2, **SMALL)
    psi4.set_options({"maxiter": 50})
    caught.value.wfn.iterations()
    assert caught.value.wfn.get_energies("Total Energy") == pytest.approx(expected, abs=1e-6)
