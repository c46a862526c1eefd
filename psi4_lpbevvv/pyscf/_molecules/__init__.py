"""The term of a molecule, on PySCF's grids and matrices."""
