"""Numerical building blocks that know nothing of point processes."""
