"""Atom-centred grids, and Gaussian functions on them."""
