"""The built-in encoders. Any module that maps a :class:`History` to ``(series, features)`` is one."""

import torch
from torch import Tensor, nn

from torch_mbpp.networks._features import relative_logs, summaries, window_features
from torch_mbpp.networks.checks import check_fractions, check_sizes
from torch_mbpp.networks.history import History


class WindowEncoder(nn.Module):
    """A perceptron on the logarithms of the latest counts and drivers, and of their means over widening windows.

    Args:
        width: Units in each layer.
        depth: The number of layers.
        dropout: The fraction of each layer's units that a training step leaves out.
    """

    def __init__(self, width: int = 256, depth: int = 2, dropout: float = 0.15) -> None:
        super().__init__()
        check_sizes(width=width, depth=depth)
        check_fractions(dropout=dropout)
        self.layers = nn.Sequential()
        for layer in range(depth):
            linear = nn.Linear(width, width) if layer else nn.LazyLinear(width)
            self.layers.extend([linear, nn.SiLU(), nn.Dropout(dropout)])
        self.double()

    def forward(self, history: History) -> Tensor:
        return self.layers(window_features(history))


class RecurrentEncoder(nn.Module):
    """A GRU over the past intervals, then a layer that also sees the size, the age and the future drivers.

    Args:
        width: Units in the state and in the layer.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        check_sizes(width=width)
        self.embed = nn.LazyLinear(width)
        self.recurrence = nn.GRU(width, width, batch_first=True)
        self.mix = nn.Sequential(nn.LazyLinear(width), nn.SiLU())
        self.double()

    def forward(self, history: History) -> Tensor:
        channels = [relative_logs(history)[:, None], history.mask[:, None], history.drivers.log1p() / 2]
        _, state = self.recurrence(self.embed(torch.cat(channels, dim=1).mT))
        return self.mix(torch.cat([state[0], summaries(history), history.future_drivers.log1p().flatten(1) / 2], dim=1))
