"""The QCEngine program "lpbevvv": Psi4 with the plugin psi4_lpbevvv, with a forked process for each job.

Importing this package registers the program, at once if qcengine is loaded and otherwise as soon as it is.

===================================  ==================================================================
keyword                              meaning
===================================  ==================================================================
any Psi4 option                      as in Psi4; ``scf__maxiter`` sets it for one module
``lpbevvv_kernel``                   ``vvv``, ``vvv_raw``, ``equal_omega``, ``rvv10`` or ``vv10``
``lpbevvv_algorithm``                ``df``, ``fmm`` or ``direct``
``lpbevvv_density``                  ``exact`` or ``fitted``
``lpbevvv_beta``, ``lpbevvv_alpha``  the parameters of the separable kernel
``lpbevvv_fmm_tolerance``            the accuracy asked of ``fmm``
``df_basis_lpbevvv``                 the fitting basis of ``df``
``lpbevvv_semilocal``                ``plugin`` or ``psi4``: who integrates the semilocal part
``lpbevvv_jk``                       ``plugin`` or ``psi4``: who builds fitted Coulomb and exchange
``function_kwargs``                  arguments of Psi4's driver, such as ``dft_functional`` and ``dertype``
``molecule_fields``                  ``fix_symmetry`` and ``atom_labels``, in the place of the molecule's own
===================================  ==================================================================

>>> import qcengine, qcengine_lpbevvv
>>> job = {
...     "molecule": {"symbols": ["H"], "geometry": [0, 0, 0], "molecular_multiplicity": 2},
...     "driver": "energy",
...     "model": {"method": "lpbevvv", "basis": "cc-pvtz"},
...     "keywords": {"scf_type": "pk"},
... }
>>> round(qcengine.compute(job, "lpbevvv").return_result, 4)
-0.5011
"""

# qcengine_lpbevvv.pth runs this file at every start of Python, so it must import nothing that takes time.
from ._discovery import register_with_qcengine as _register_with_qcengine

__all__: list[str] = []

_register_with_qcengine()
