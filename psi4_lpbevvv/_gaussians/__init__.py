"""Gaussian shells, their angular parts, and their expansion in Hermite Gaussians."""
