"""Whatever Psi4's NAME does, NAME-fast does, with the same number, or it gives a refusal that the docs list.

The cases cover every pair of the settings in side_by_side.py. lpbevvv meets each setting too, with our
quadrature beside Psi4's. A sample runs in CI, and all of them with --slow.
"""

import random
import re
from functools import cache

import numpy as np
import psi4
import pytest

from psi4_jobs import HYDROGEN, prepare
from psi4_lpbevvv._precompile import steps
from references import ROOT
from side_by_side import SETTINGS, cases_of_lpbevvv, covering_cases, has_analytic_derivative, in_effect, outcome, pairs

SEED, SAMPLE_SIZE = 0, 8
CASES = covering_cases(SEED)
OF_LPBEVVV = cases_of_lpbevvv(CASES)
SAMPLE = random.Random(SEED).sample(CASES, SAMPLE_SIZE) + random.Random(SEED).sample(OF_LPBEVVV, 2)
PARAMETERS = [pytest.param(case, marks=[] if case in SAMPLE else pytest.mark.slow) for case in CASES + OF_LPBEVVV]
TOLERANCES = {"energy": 1e-6, "term": 1e-6, "charges": 1e-5, "gradient": 1e-5, "hessian": 2e-4, "iterations": 2}
# Psi4's analytic gradient holds the semilocal grid fixed. That error vanishes on a fine grid, and a missing term does
# not.
BEFORE_REFINING = {"gradient": 2e-3, "hessian": 1e-2}
# NAME's energy in PCM has a noise of 2e-8 Eh, so its own differences move by 1.5e-5 with the length of the step.
IN_PCM = {"gradient": 2e-5}
# A part of our message, and the words for it in the docs' table of refusals.
REFUSALS = {
    "has no ROHF form": "ROHF",
    "the named grid": "SG0",
    "natural orbitals to": "SAVE_UHF_NOS",
    "has none for RKS": "stability",
}
# What Psi4 cannot do for NAME, by the setting that causes it. Any other failure would leave a pair untested.
PSI4_FAILS = {
    "ROHF": "ROHF reference for DFT",
    "cd": "not supported for range-separated",
    "cosx": "not supported for range-separated|non-symmetric density matrices",
    "out_of_core": "PSIO_ERROR: 21",
    "SOSCF": "cannot compute VV10 Vx",
    "stability": "Stability analysis not yet supported|does not support meta or VV10",
    "GRAC": "set_grac_shift",  # In UKS.
    "basis_guess": "compute_PCM_terms|no attribute 'ddx'|ECP electrons will be a disaster",
    "point charge": "Set no_com/no_reorient/symmetry c1 by hand",  # In a solvent.
    "excited MOM": "Could not converge",
    "natural orbitals": "columns do not match",  # With functions removed.
    "properties": "not available for any derivative level",  # For a double hybrid.
    "counterpoise": "Inconsistent or unspecified chg/mult",  # With a ghost of its own.
}
# With the first two, lpbevvv keeps its analytic gradient. With MOM, cold starts at two displacements reach two states.
ENERGY_ALONE_FOR_LPBEVVV = {"SG1", "density cutoff", "excited MOM"}
SOLVENTS = {"PCM", "ddx", "PE"}


@pytest.fixture(autouse=True)
def loaded_before_the_fork(clean_psi4):
    load_kernels_and_units()


@cache
def load_kernels_and_units():
    prepare(HYDROGEN, basis="sto-3g", dft_vv10_radial_points=10)
    psi4.hessian("vv10-fast")
    for step in steps().values():
        step()


@cache
def disagreements(case, refined=False):
    if "post-SCF" in case and SOLVENTS & set(case):  # NAME loses the solvent's energy; that pair has a test below.
        return [found for left_out in ({"post-SCF"}, SOLVENTS) for found in disagreements(without(case, left_out))]
    if "lpbevvv" in case and ENERGY_ALONE_FOR_LPBEVVV & set(case) and "energy" not in case:
        return disagreements((*without(case, {"hessian", "properties", "counterpoise"}), "energy"))
    effort = "refined" if refined else "usual"
    theirs = outcome(case, "", effort)
    ours = outcome(case, "-fast", "brief" if theirs.error else effort)
    if ours.crashed:
        return [f"{case}: NAME-fast crashed" + ", and so did NAME" * theirs.crashed]
    if theirs.error:
        # One setting that Psi4 cannot do must not hide the pairs of the others.
        print(f"{case}: Psi4 fails with {theirs.error[:200]!r}")
        is_refused = "lpbevvv" in case and is_listed_refusal(theirs) and is_listed_refusal(ours)
        is_known = any(re.search(PSI4_FAILS[name], theirs.error) for name in PSI4_FAILS.keys() & set(case))
        if not (parts(case) or is_refused or is_known):
            return [f"{case}: nothing was compared, because of {theirs.error[-400:]!r}"]
        return [found for part in parts(case) for found in disagreements(part)]
    if ours.error:
        return [] if is_listed_refusal(ours) else [f"{case}: {ours.error}"]
    errors = {key: np.abs(theirs.numbers[key] - value).max() for key, value in ours.numbers.items()}
    if "excited MOM" in case and np.abs(theirs.numbers.get("gradient", 0.0)).max() > 1.0:
        print(f"{case}: NAME's displaced SCFs reached different states, so it has no gradient to compare")
        del errors["gradient"]
    tolerances = TOLERANCES | (IN_PCM if refined and "PCM" in case else {})
    wrong = {key: error for key, error in errors.items() if not error < tolerances[key]}
    derivative = {"gradient", "hessian"} & errors.keys()
    analytic = "Coulomb and Exchange Gradient" in ours.output and "differences of energies" not in ours.output
    if analytic and wrong and not refined and all(wrong[key] < BEFORE_REFINING.get(key, 0) for key in wrong):
        print(f"{case}: refining the grid for {wrong}")
        return disagreements(case, refined=True)
    if derivative and analytic != has_analytic_derivative(case):
        return [f"{case}: the gradient was {'analytic' if analytic else 'not analytic'}"]
    return [f"{case}: {key} is off by {error:.1e}" for key, error in wrong.items()]


def is_listed_refusal(result):
    listed = "psi4_lpbevvv" in result.error and any(words in result.error for words in REFUSALS)
    return listed and "iter " not in result.output


def without(case, names):
    return tuple(name for name in case if name not in names)


def parts(case):
    """Smaller cases that hold the same pairs."""
    if len(case) <= 2:
        return []
    suspects = [name for name in case if fails_alone(name)]
    if not suspects:
        return pairs(case)
    rest = without(case, suspects)
    return [rest] * (len(rest) > 1) + [pair for pair in pairs(case) if set(pair) & set(suspects)]


@cache
def fails_alone(name):
    return bool(outcome((name, "energy"), "").error)


@pytest.mark.parametrize("case", PARAMETERS, ids=", ".join)
@pytest.mark.long
def test_name_fast_does_what_name_does(case):
    assert not (found := disagreements(case)), "\n".join(found)


@pytest.mark.parametrize("solvent", sorted(SOLVENTS & SETTINGS.keys()))
@pytest.mark.long
def test_post_scf_energy_keeps_the_solvent(solvent):
    """Psi4 returns NAME's energy without the solvent's part, but prints the whole."""
    theirs, ours = (outcome(("energy", "post-SCF", solvent), suffix) for suffix in ("", "-fast"))
    printed = float(re.findall(r"Total Energy = +(\S+)", theirs.output)[-1])
    assert ours.numbers["energy"] == pytest.approx(printed, abs=1e-6)


def test_cases_cover_every_pair():
    assert {pair for case in CASES for pair in pairs(case)} == set(pairs(SETTINGS))


def test_lpbevvv_meets_every_setting():
    others = {name for pair in pairs([*SETTINGS, "lpbevvv"]) if "lpbevvv" in pair for name in pair}
    assert {name for case in OF_LPBEVVV for name in case} == others


def test_no_pair_is_hidden_by_a_third_setting():
    assert in_effect(("ECP", "counterpoise", "excited MOM")) == ("counterpoise", "excited MOM")
    compatible = {pair for pair in pairs(SETTINGS) if in_effect(pair) == pair}
    assert {pair for case in CASES for pair in pairs(in_effect(case))} == compatible


@pytest.mark.parametrize("words", REFUSALS.values())
def test_docs_list_the_refusal(words):
    table = (ROOT / "docs" / "refusals.md").read_text().split("## What is refused")[1].split("\n## ")[0]
    assert re.search(rf"^\|.*{words}", table, re.MULTILINE | re.IGNORECASE)
