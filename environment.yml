# The current Psi4 and all that the plugin needs. scripts/run and scripts/test install this list by themselves, and
# leave out the optional packages where conda-forge lacks them. By hand, in the project's folder:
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
  - psi4>=1.11
  - numba>=0.61
  - numpy>=1.24
  - qcelemental
  - qcengine
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tqdm
  - pip
  # NumPy's OpenBLAS then shares Psi4's OpenMP threads. The default build keeps a second pool spinning beside them.
  - libopenblas * *openmp*
  - pyddx # Optional: Psi4's ddx solvent models.
