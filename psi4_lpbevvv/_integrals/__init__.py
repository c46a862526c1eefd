"""Gaussian shells and their two-centre integrals."""
