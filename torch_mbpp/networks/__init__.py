"""One model across many series: a network that outputs each series' parameters. Plain ``nn.Module``s."""

from torch_mbpp.networks.encoders import RecurrentEncoder, WindowEncoder
from torch_mbpp.networks.history import History
from torch_mbpp.networks.loss import LogForecastLoss
from torch_mbpp.networks.network import MBPPNetwork
from torch_mbpp.networks.saved import SavedNetwork, load_network

__all__ = [
    "History",
    "LogForecastLoss",
    "MBPPNetwork",
    "RecurrentEncoder",
    "SavedNetwork",
    "WindowEncoder",
    "load_network",
]
