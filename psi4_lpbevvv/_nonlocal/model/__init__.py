"""The functional at one point and at one pair of points."""
