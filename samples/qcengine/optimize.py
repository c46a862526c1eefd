"""Optimise the water dimer with geomeTRIC (pip install geometric)."""

import qcengine
from qcelemental.models.v2 import Molecule

import qcengine_lpbevvv  # noqa: F401  Registers the program, even where the start-up hook is off.

dimer = Molecule.from_data("""
O -1.551007 -0.114520  0.000000
H -1.934259  0.762503  0.000000
H -0.599677  0.040712  0.000000
--
O  1.350625  0.111469  0.000000
H  1.680398 -0.373741 -0.758561
H  1.680398 -0.373741  0.758561
""")
gradient = {"program": "lpbevvv", "driver": "gradient", "model": {"method": "lpbevvv", "basis": "def2-svp"}}
job = {"initial_molecule": dimer, "specification": {"program": "geometric", "specification": gradient}}

result = qcengine.compute(job, "geometric", raise_error=True)
print(f"energy {result.properties.return_energy:.6f} Eh")
print(f"O-O    {result.final_molecule.measure([0, 3]):.3f} bohr")
