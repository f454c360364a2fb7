"""One model across many series: a network that outputs each series' parameters. Plain ``nn.Module``s."""

from torch_mbpp._core.aliases import moved
from torch_mbpp.networks.encoders import RecurrentEncoder, WindowEncoder
from torch_mbpp.networks.history import History
from torch_mbpp.networks.loss import LogForecastLoss
from torch_mbpp.networks.network import MBPPNetwork

__all__ = [
    "History",
    "LogForecastLoss",
    "MBPPNetwork",
    "RecurrentEncoder",
    "SavedNetwork",
    "WindowEncoder",
    "load_network",
]
__getattr__ = moved(__name__, SavedNetwork="io.saved_network", load_network="io.saved_network")
