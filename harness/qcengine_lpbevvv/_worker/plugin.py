"""The one door to the private parts of the plugin, which is released together with this package."""

from psi4_lpbevvv._psi4.settings import methods
from psi4_lpbevvv._psi4.settings.options import NAMES as PLUGIN_OPTIONS
from psi4_lpbevvv._psi4.system import ghosts, grids, surroundings

__all__ = ["PLUGIN_OPTIONS", "ghosts", "grids", "methods", "surroundings"]
