"""The nonlocal term of a periodic density: an electron gas, uniform and then with a wave in it."""

import numpy as np

from psi4_lpbevvv import periodic_correlation

LENGTH, MESH = 8.0, 24
phase = np.broadcast_to(2.0 * np.pi * np.arange(MESH) / MESH, (MESH, MESH, MESH))

energies = []
for amplitude in (0.0, 0.005):
    rho, slope = 0.01 + amplitude * np.cos(phase), -amplitude * 2.0 * np.pi / LENGTH * np.sin(phase)
    result = periodic_correlation(LENGTH * np.eye(3), rho, slope**2, method="rvv10")
    energies.append(result.energy)
    print(f"Amplitude {amplitude}: E6 = {result.e6:.6f} Eh, whole term = {result.energy:.6f} Eh")

# The term is built to vanish in the uniform gas, and to be positive in any other.
assert abs(energies[0]) < 1e-6 < energies[1]
