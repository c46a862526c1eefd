"""The memory setting holds through the steps of Psi4 that budget from all of it."""

import json
import subprocess
import sys
import weakref
from pathlib import Path

import psi4
import pytest

from psi4_jobs import HYDROGEN, energy, gradient, nonlocal_grid
from psi4_lpbevvv._nonlocal.plan import Plan

SMALL_GRID = nonlocal_grid(15, 26)
MIB = 2**20
# Prints by how much the job raises the process's peak over that of the same job on a tiny molecule.
PEAK = """
import json, resource, sys
import psi4, psi4_lpbevvv
driver, method, geometry, options, memory = json.load(sys.stdin)
psi4.core.set_output_file("peak.out", False)
psi4.core.set_memory_bytes(memory, True)
psi4.set_options(options)
peaks = []
for molecule in ("H\\nH 1 0.74", geometry):
    getattr(psi4, driver)(method, molecule=psi4.geometry(molecule))
    psi4.core.clean()
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
print(peaks[1] - peaks[0])
"""
# The same for excited states of benzene, which are asked for before the SCF or only after it.
PEAK_OF_STATES = """
import math, resource, sys
import psi4, psi4_lpbevvv
psi4.core.set_output_file("peak.out", False)
psi4.core.set_memory_bytes(320 * 2**20, True)
psi4.set_options({"basis": "def2-svp", "dft_radial_points": 20, "dft_spherical_points": 50, "save_jk": True})
psi4.set_options({"tdscf_tda": True, "tdscf_r_convergence": 1e-2, "lpbevvv_jk": sys.argv[2]})
rings = [(element, radius, k * math.pi / 3) for element, radius in (("C", 1.39), ("H", 2.47)) for k in range(6)]
benzene = "\\n".join(f"{element} {r * math.cos(angle)} {r * math.sin(angle)} 0" for element, r, angle in rings)
peaks = []
for geometry, states in (("H\\nH 1 0.74", 1), (benzene, 120)):
    psi4.set_options({"tdscf_states": [states if sys.argv[1] == "before" else 0]})
    wavefunction = psi4.energy("lpbevvv", molecule=psi4.geometry(geometry + "\\nsymmetry c1"), return_wfn=True)[1]
    psi4.set_options({"tdscf_states": [states]})
    psi4.tdscf(wavefunction)
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
print(peaks[1] - peaks[0])
"""


@pytest.fixture
def terms(monkeypatch):
    """Weak references to the terms that have been built, which hold the large arrays."""
    built, build = [], Plan.term

    def recorded(*arguments):
        term = build(*arguments)
        built.append(weakref.ref(term))
        return term

    monkeypatch.setattr(Plan, "term", recorded)
    return built


def alive_at(owner, name, terms, monkeypatch):
    """For each call of this function, which of the terms were alive."""
    calls, original = [], getattr(owner, name)

    def recorded(*args):
        calls.append([term() is not None for term in terms])
        return original(*args)

    monkeypatch.setattr(owner, name, recorded)
    return calls


def test_term_is_gone_before_mp2(terms, monkeypatch):
    calls = alive_at(psi4.core, "dfmp2", terms, monkeypatch)
    energy("b2plyp-nl-fast", HYDROGEN, scf_type="df", **SMALL_GRID)
    assert calls == [[False]]


def test_term_of_the_guess_is_gone_before_the_second_scf(terms, monkeypatch):
    calls = alive_at(psi4.core.HF, "initialize", terms, monkeypatch)
    energy("lpbevvv", HYDROGEN, basis_guess="sto-3g")
    assert calls == [[], [False]]


def test_term_is_built_once_and_gone_before_psi4s_gradient(terms):
    original = psi4.core.scfgrad.__wrapped__
    calls = []

    def profile(_frame, event, function):
        if event == "c_call" and function is original:
            calls.append([term() is not None for term in terms])

    sys.setprofile(profile)  # The plugin's wrapper holds Psi4's function, which cannot be replaced from here.
    try:
        gradient("lpbevvv", HYDROGEN)
    finally:
        sys.setprofile(None)
    assert calls == [[False]]


def test_gradient_leaves_the_safety_factor_as_it_was():
    gradient("lpbevvv", HYDROGEN, scf_mem_safety_factor=0.6)
    assert psi4.core.get_option("SCF", "SCF_MEM_SAFETY_FACTOR") == 0.6
    assert not psi4.core.has_local_option_changed("SCF", "SCF_MEM_SAFETY_FACTOR")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the unit of ru_maxrss is Linux's")
@pytest.mark.parametrize(
    ("driver", "method", "more"),
    [
        ("gradient", "lpbevvv", {}),
        ("energy", "b2plyp-nl-fast", {"lpbevvv_kernel": "vvv", **nonlocal_grid(25, 50)}),
        ("energy", "b2plyp-nl-fast", {"lpbevvv_kernel": "vvv", "lpbevvv_jk": "psi4", **nonlocal_grid(25, 50)}),
        ("energy", "lpbevvv", {"basis_guess": "sto-3g"}),
    ],
    ids=["gradient", "double hybrid", "double hybrid on Psi4's JK", "basis_guess"],
)
def test_peak_of_the_process(driver, method, more):
    """Twelve waters, whose fit takes a third of the setting or more."""
    corners = [(3.0 * i, 3.1 * j, 3.2 * k) for i in range(3) for j in range(2) for k in range(2)]
    waters = "\n".join(f"O {x} {y} {z}\nH {x + 0.96} {y} {z}\nH {x - 0.24} {y + 0.93} {z}" for x, y, z in corners)
    options = {"basis": "def2-svp", "dft_radial_points": 20, "dft_spherical_points": 50, "lpbevvv_algorithm": "df"}
    options |= {"maxiter": 2, "fail_on_maxiter": False, **more}

    def growth(name):
        job = json.dumps([driver, name, waters + "\nsymmetry c1", options, 320 * MIB])
        run = subprocess.run([sys.executable, "-c", PEAK], input=job, capture_output=True, text=True, check=False)
        assert run.returncode == 0, run.stderr
        print(f"{name}: the peak grew by {int(run.stdout.splitlines()[-1]) / MIB:.0f} MiB.")
        return int(run.stdout.splitlines()[-1])

    # Psi4's JK goes to disk, so the peak is MP2's. The term, were it kept, would add 100 MiB to that.
    assert growth(method) < (growth("b2plyp") + 10 * MIB if "lpbevvv_jk" in more else 320 * MIB)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the unit of ru_maxrss is Linux's")
@pytest.mark.parametrize("asked", ["before", "after"])
@pytest.mark.parametrize("jk", ["plugin", "psi4"])
def test_peak_of_the_process_with_many_states(asked, jk):
    """Our own tensors are small enough to stay."""
    run = subprocess.run([sys.executable, "-c", PEAK_OF_STATES, asked, jk], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    growth = int(run.stdout.splitlines()[-1])
    print(f"The peak grew by {growth / MIB:.0f} MiB.")
    assert growth < 320 * MIB
    assert ("to make room for the states" in Path("peak.out").read_text()) == (asked == "after" and jk == "psi4")
