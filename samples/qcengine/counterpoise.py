"""A counterpoise-corrected water trimer, with QCManyBody (pip install qcmanybody)."""

import qcengine
from qcelemental.models.v2 import Molecule

import qcengine_lpbevvv  # noqa: F401  Registers the program, even where the start-up hook is off.

trimer = Molecule.from_data("""
O  1.62  0.00  0.00
H  1.18  0.86  0.00
H  2.22  0.00  0.75
--
O -0.81  1.40  0.00
H -1.33  0.59  0.00
H -1.11  1.92  0.75
--
O -0.81 -1.40  0.00
H  0.15 -1.45  0.00
H -1.11 -1.92 -0.75
""")
energy = {"program": "lpbevvv", "driver": "energy", "model": {"method": "lpbevvv", "basis": "def2-svp"}}
expansion = {"driver": "energy", "keywords": {"bsse_type": "cp"}, "specification": {"(auto)": energy}}

result = qcengine.compute({"molecule": trimer, "specification": expansion}, "qcmanybody", raise_error=True)
print(f"interaction energy {result.properties.cp_corrected_interaction_energy:.6f} Eh")
print(f"three-body part    {result.properties.cp_corrected_3_body_contribution_to_energy:.6f} Eh")
