"""The names of the top-level package."""

from torch_mbpp.data import Batch, Panel, read_active
from torch_mbpp.errors import AccuracyWarning, DataWarning, InputError, MBPPWarning
from torch_mbpp.exogenous import (
    LHPP,
    Augmented,
    Constant,
    Dassios,
    Driver,
    Exogenous,
    Function,
    Impulse,
    MultiImpulse,
    Rectangle,
    Scaled,
    Sinusoid,
    Sum,
)
from torch_mbpp.fitting import FitResult, fit
from torch_mbpp.kernels import ExponentialKernel, Kernel, PowerLawKernel, RayleighKernel
from torch_mbpp.losses import (
    BregmanLoss,
    CountLoss,
    EndogenousBregmanLoss,
    EndogenousICLLLoss,
    EndogenousPPLLLoss,
    EndogenousSSELoss,
    ICLLLoss,
    Objective,
    PPLLLoss,
    SSELoss,
)
from torch_mbpp.parameters import Amplitude, Positive, Real
from torch_mbpp.processes import MBPP, Hawkes
from torch_mbpp.simulation import Realisation, simulate

__all__ = [
    "LHPP",
    "MBPP",
    "AccuracyWarning",
    "Amplitude",
    "Augmented",
    "Batch",
    "BregmanLoss",
    "Constant",
    "CountLoss",
    "Dassios",
    "DataWarning",
    "Driver",
    "EndogenousBregmanLoss",
    "EndogenousICLLLoss",
    "EndogenousPPLLLoss",
    "EndogenousSSELoss",
    "Exogenous",
    "ExponentialKernel",
    "FitResult",
    "Function",
    "Hawkes",
    "ICLLLoss",
    "Impulse",
    "InputError",
    "Kernel",
    "MBPPWarning",
    "MultiImpulse",
    "Objective",
    "PPLLLoss",
    "Panel",
    "Positive",
    "PowerLawKernel",
    "RayleighKernel",
    "Real",
    "Realisation",
    "Rectangle",
    "SSELoss",
    "Scaled",
    "Sinusoid",
    "Sum",
    "fit",
    "read_active",
    "simulate",
]
