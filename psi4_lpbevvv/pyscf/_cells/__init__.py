"""The term of a periodic cell, on PySCF's grids and matrices."""
