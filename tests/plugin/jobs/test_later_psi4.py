"""Psi4 made to behave as its open pull requests would have it. Each job is right, or gets one clear refusal."""

import subprocess
import sys

import psi4
import pytest
from psi4 import core
from psi4.driver.procrouting import scf_proc

from psi4_jobs import WATER, energy, output
from psi4_lpbevvv._psi4.system import seams


def iterate_in_cpp(state, steps):
    """The methods of the class are those that C++ would call."""
    for name in ("form_G", "form_initial_F", "form_initial_C", "reset_occupation", "find_occupation"):
        getattr(state, name)()
    for name in steps * ("form_D", "form_G", "form_F", "form_C"):
        getattr(type(state), name)(state)


@pytest.mark.parametrize("scf_type", ["pk", "df"])
@pytest.mark.parametrize("last_calls", [(), ("form_G", "form_F")], ids=["no last build", "one last build of ours"])
@pytest.mark.parametrize("replaced", ["iterations", "compute_energy"])
def test_scf_that_iterates_without_our_parts_is_refused(replaced, last_calls, scf_type, monkeypatch):
    def iterations(state, e_conv=None, d_conv=None):
        iterate_in_cpp(state, 12)
        for name in last_calls:
            getattr(state, name)()
        state.set_energies("Total Energy", state.compute_E())

    def compute_energy(state):
        state.initialize()
        iterations(state)
        return state.finalize_energy()

    monkeypatch.setattr(core.HF, replaced, locals()[replaced])
    with pytest.raises(psi4.ValidationError, match="did not call the plugin"):
        energy("lpbevvv", WATER, scf_type=scf_type)


def test_scf_that_lacks_only_the_nonlocal_term_is_refused(monkeypatch):
    def iterations(state, e_conv=None, d_conv=None):
        iterate_in_cpp(state, 40)
        state.form_G()
        state.form_F()
        state.set_energies("Total Energy", state.compute_E())

    monkeypatch.setattr(core.HF, "iterations", iterations)
    with pytest.raises(psi4.ValidationError, match="did not call the plugin"):
        energy("b3lyp-nl-fast", WATER, lpbevvv_semilocal="psi4", d_convergence=1e-7)


def test_scf_that_does_not_count_its_steps_is_accepted(monkeypatch):
    expected, iterate = energy("lpbevvv", WATER), core.HF.iterations

    def iterations(state, e_conv=None, d_conv=None):
        iterate(state, e_conv, d_conv)
        state.iteration_ = 1000

    monkeypatch.setattr(core.HF, "iterations", iterations)
    assert energy("lpbevvv", WATER) == pytest.approx(expected, abs=1e-10)


def test_our_integrals_do_not_need_psi4s_way_to_build_a_jk(monkeypatch):
    expected = energy("lpbevvv", WATER, scf_type="df")
    monkeypatch.delattr(scf_proc.scf_iterator, "_build_jk")
    assert energy("lpbevvv", WATER, scf_type="df") == pytest.approx(expected, abs=1e-10)
    assert output().count("Coulomb and Exchange    = PLUGIN") == 2


def test_potential_that_is_no_vbase_is_refused(monkeypatch):
    monkeypatch.setattr(core.RHF, "V_potential", lambda _state: object(), raising=False)
    with pytest.raises(psi4.ValidationError, match=r"is no VBase.*newer psi4_lpbevvv"):
        energy("lpbevvv", WATER)


def test_function_that_is_gone_gives_one_refusal():
    with (
        pytest.raises(psi4.ValidationError, match="no_such_function is gone"),
        seams.replaced(core, "no_such_function", 0),
    ):
        pass


def test_older_psi4_gets_one_message():
    script = "import psi4; psi4.__version__ = '1.9.1'; import psi4_lpbevvv"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert "needs Psi4 1.11 or later, and this is 1.9.1. Install" in run.stderr.splitlines()[-1]
