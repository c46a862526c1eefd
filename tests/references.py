"""Reference values from outside this code.

energies.json holds self-consistent energies and gradients from an independent implementation on PySCF 2.15:
exact two-electron integrals, a 120×770 grid for the semilocal part, 70×302 and direct cubature for the nonlocal
part, and no grid-weight derivatives. Geometries are in ångström, the rest in atomic units. It has the HJS
hole. laikov.json holds the same with the author's hole, and rvv10.json for the published rVV10 functional.
"""

import json
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared" / "reference"
RVV10 = json.loads((ROOT / "tests" / "rvv10.json").read_text())
ENERGIES = json.loads((ROOT / "tests" / "energies.json").read_text())
ENERGIES |= {f"Laikov {name}": case for name, case in json.loads((ROOT / "tests" / "laikov.json").read_text()).items()}


def method_of(case):
    if case["kernel"] == "rvv10":
        return "rvv10"
    return {"vvv": "lpbevvv", "vv10": "lpbevv"}[case["kernel"]] + ("" if case.get("hole") == "laikov" else "-hjs")


def geometry(case):
    """A case of ENERGIES, or its name, as a Psi4 molecule string in the frame of the reference."""
    case = ENERGIES[case] if isinstance(case, str) else case
    return "\n".join([f"{case['charge']} {case['multiplicity']}", *case["atoms"], "no_com", "no_reorient"])
