"""Water, optimised by ASE through its Psi4 calculator. Importing the plugin is all that ASE needs.

.venv/bin/python samples/ase/optimize.py      # after scripts/setup --extra ase
"""

from ase.build import molecule
from ase.calculators.psi4 import Psi4
from ase.optimize import BFGS

import psi4_lpbevvv  # noqa: F401

water = molecule("H2O")
water.calc = Psi4(method="lpbevvv", basis="def2-svp", label="water")
converged = BFGS(water).run(fmax=0.005, steps=20)
bond, angle = water.get_distance(0, 1), water.get_angle(1, 0, 2)
print(f"O-H {bond:.4f} Å, H-O-H {angle:.1f}°")

# The measured equilibrium structure has 0.958 Å and 104.5°.
assert converged
assert abs(bond - 0.958) < 0.01
assert abs(angle - 104.5) < 1.5
