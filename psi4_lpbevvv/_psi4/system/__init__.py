"""Psi4's molecules, bases, grids and matrices as plain data, and the means to change Psi4 for a while."""
