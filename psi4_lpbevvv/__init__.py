"""Fast nonlocal van der Waals functionals: a Psi4 plugin, and functions on arrays for any other program.

Importing this package adds these to Psi4, whether Psi4 is imported before it or after:

=====================================================  ====================================================
``lpbevvv``, ``lpbevv``                                Laikov's functional, with his kernel and with VV10's
``lpbevvv-hjs``, ``lpbevv-hjs``                        the same with Libxc's HJS exchange hole for his
``NAME-fast``                                          any functional of Psi4, or Hartree-Fock, done here
``rvv10``, ``pbe-rvv10l``, ``[r2]scan-rvv10``          the rVV10 functionals
``LPBEVVV_KERNEL``                                     vvv, vvv_raw, equal_omega, rvv10 or vv10
``LPBEVVV_ALGORITHM``                                  df, fmm or direct
``LPBEVVV_DENSITY``                                    exact, or fitted to Psi4's auxiliary basis
``LPBEVVV_SEMILOCAL``                                  who integrates the semilocal part: plugin or psi4
``LPBEVVV_JK``                                         who builds Coulomb and exchange: plugin or psi4
``LPBEVVV_BETA``, ``LPBEVVV_ALPHA``                    β and α of the separable kernels
``LPBEVVV_FMM_TOLERANCE``                              the error in E6 that fmm aims at
``LPBEVVV_SOLVENT``                                    a solvent's name or permittivity; none by default
``LPBEVVV_SOLVENT_OPTICAL``, ``…_RADII``               its optical permittivity, and the cavity's radii
``DF_BASIS_LPBEVVV``                                   the auxiliary basis of df
=====================================================  ====================================================

Two clouds of density attract each other:

>>> def e6(distance):
...     return nonlocal_correlation([[0, 0, 0], [0, 0, distance]], [1, 1], [0.1, 0.1], [0.02, 0.02]).e6
>>> e6(6.0) < e6(60.0)
True
"""

from collections.abc import Mapping as _Mapping

from ._nonlocal.arrays import NonlocalResult, nonlocal_correlation
from ._nonlocal.periodic import PeriodicResult, periodic_correlation
from ._registration import register_with_psi4 as _register_with_psi4

__all__ = ["NonlocalResult", "PeriodicResult", "nonlocal_correlation", "periodic_correlation", "set_options"]
__version__ = "0.5.0"


def set_options(options: _Mapping[str, object]) -> None:
    """Give the plugin's options without Psi4's ``set``. They last until they are set again; None resets one."""
    from ._psi4.settings.options import give

    give(options)


_register_with_psi4()
