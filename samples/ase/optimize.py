"""Water, optimised by ASE and its frequencies from the analytic Hessian.

.venv/bin/python samples/ase/optimize.py      # after scripts/setup --extra ase
"""

from ase.build import molecule
from ase.optimize import BFGS
from ase.vibrations import VibrationsData

from psi4_lpbevvv.ase import LPBEVVV

water = molecule("H2O")
water.calc = LPBEVVV(basis="def2-svp")
converged = BFGS(water).run(fmax=0.005, steps=20)
bond, angle = water.get_distance(0, 1), water.get_angle(1, 0, 2)
print(f"O-H {bond:.4f} Å, H-O-H {angle:.1f}°")
frequencies = VibrationsData.from_2d(water, water.calc.get_hessian(water)).get_frequencies().real[-3:]
print(frequencies.round(), "cm⁻¹")

# The measured equilibrium structure has 0.958 Å and 104.5°, and harmonic frequencies of 1649, 3832 and 3943 cm⁻¹.
assert converged
assert abs(bond - 0.958) < 0.01
assert abs(angle - 104.5) < 1.5
assert abs(frequencies - [1649, 3832, 3943]).max() < 50
