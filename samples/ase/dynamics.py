"""Ten femtoseconds of a hot water molecule. Each SCF starts from the orbitals of the last steps.

.venv/bin/python samples/ase/dynamics.py      # after scripts/setup --extra ase
"""

import numpy as np
from ase import units
from ase.build import molecule
from ase.md.verlet import VelocityVerlet

from psi4_lpbevvv.ase import LPBEVVV

water = molecule("H2O", calculator=LPBEVVV(basis="6-31g"))
water.set_momenta([[0.0, 0.0, 0.3], [0.0, 0.3, -0.2], [0.0, -0.3, -0.1]])
kinetic, total = [], []
for _ in VelocityVerlet(water, timestep=0.5 * units.fs).irun(steps=20):
    kinetic.append(water.get_kinetic_energy())
    total.append(water.get_total_energy())
print(f"The kinetic energy moves by {np.ptp(kinetic):.4f} eV, and the total by {np.ptp(total):.4f} eV.")

assert np.ptp(total) < 0.05 * np.ptp(kinetic)
