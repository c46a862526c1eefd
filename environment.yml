# Psi4 and all that the plugin needs. In the project's folder:
#
#   conda env create -f environment.yml
#   conda activate lpbevvv
#   pip install .
name: lpbevvv
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - psi4>=1.9
  - numba>=0.59
  - numpy>=1.22
  - qcelemental
  - qcengine
  - scipy>=1.9
  - threadpoolctl>=3
  - pip
