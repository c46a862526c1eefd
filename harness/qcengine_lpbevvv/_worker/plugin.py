"""The one door to the private parts of the plugin, which is released together with this package."""

from psi4_lpbevvv._psi4.jobs import methods
from psi4_lpbevvv._psi4.jobs.options import NAMES as PLUGIN_OPTIONS
from psi4_lpbevvv._psi4.system import ghosts
from psi4_lpbevvv._psi4.system.grids import symmetry_operations
from psi4_lpbevvv._psi4.system.surroundings import field_keeps_symmetry

__all__ = ["PLUGIN_OPTIONS", "field_keeps_symmetry", "ghosts", "methods", "symmetry_operations"]
