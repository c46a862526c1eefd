"""Density-fitted Coulomb and exact exchange, and their gradient."""
