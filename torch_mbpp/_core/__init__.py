"""Tensors, grids, the forms of sources, scans and compiled loops: what every layer stands on."""
