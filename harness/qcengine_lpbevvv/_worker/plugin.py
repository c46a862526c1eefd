"""The one door to the private parts of the plugin, which is released together with this package."""

import qcelemental

from psi4_lpbevvv._precompile import load_usual
from psi4_lpbevvv._psi4.settings import methods
from psi4_lpbevvv._psi4.settings.options import NAMES as PLUGIN_OPTIONS
from psi4_lpbevvv._psi4.system import ghosts, grids, surroundings

__all__ = ["PLUGIN_OPTIONS", "ghosts", "grids", "load_ahead", "methods", "surroundings"]


def load_ahead() -> bool:
    """The table of units and the usual kernels. Say whether those were all in the cache."""
    qcelemental.constants.conversion_factor("bohr", "angstrom")
    return load_usual()
