"""Gauss–Legendre rules on the unit interval."""

import numpy as np
from torch import Tensor

from torch_mbpp._core.tensors import constant, tabulated


def _rule(order: int, halvings: int, panels: int) -> np.ndarray:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    edges = np.concatenate([[0], 0.5 ** np.arange(halvings, 0, -1), np.arange(1, panels + 1)]) / panels
    widths = np.diff(edges)[:, None]
    return np.stack([(edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()])


def gauss_rule(order: int, like: Tensor, *, panels: int = 1, halvings: int = 0) -> tuple[Tensor, Tensor]:
    """Nodes and weights on equal ``panels``, the first of them halved again and again to resolve a spike at 0."""
    nodes, weights = constant(tabulated(_rule, order, halvings, panels), like)
    return nodes, weights
