"""The inversion of ammonia by a nudged elastic band. One calculator serves all the images.

.venv/bin/python samples/ase/band.py      # after scripts/setup --extra ase
"""

from ase import units
from ase.build import molecule
from ase.mep import NEB
from ase.optimize import BFGS

from psi4_lpbevvv.ase import LPBEVVV

calculator = LPBEVVV(basis="def2-svp")
start = molecule("NH3", calculator=calculator)
BFGS(start).run(fmax=0.01)
images = [start.copy() for _ in range(5)]
images[-1].positions[:, 2] *= -1.0
for image in images:
    image.calc = calculator
band = NEB(images, climb=True, allow_shared_calculator=True, method="improvedtangent")
band.interpolate()
converged = BFGS(band).run(fmax=0.05, steps=30)
barrier = (images[2].get_potential_energy() - start.get_potential_energy()) / units.invcm
print(f"barrier {barrier:.0f} cm⁻¹")

# The top is planar. The best calculations give 1780 cm⁻¹, and a basis without diffuse functions somewhat more.
assert converged
assert abs(images[2].positions[0, 2] - images[2].positions[1:, 2].mean()) < 0.01
assert 1400 < barrier < 2400
