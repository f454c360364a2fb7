"""Criteria on counts, and the objectives that the fitter minimises."""

from torch_mbpp.losses.bregman import BregmanLoss, EndogenousBregmanLoss
from torch_mbpp.losses.conditional import ConditionalLoss, EndogenousConditionalLoss
from torch_mbpp.losses.criterion import CountLoss
from torch_mbpp.losses.icll import EndogenousICLLLoss, ICLLLoss
from torch_mbpp.losses.negative_binomial import EndogenousNegativeBinomialLoss, NegativeBinomialLoss
from torch_mbpp.losses.objective import Objective
from torch_mbpp.losses.ppll import EndogenousPPLLLoss, PPLLLoss
from torch_mbpp.losses.series import SeriesDistribution
from torch_mbpp.losses.sse import EndogenousSSELoss, SSELoss
from torch_mbpp.losses.streams import StreamsLoss
from torch_mbpp.losses.tweedie import EndogenousGammaLoss, EndogenousTweedieLoss, GammaLoss, TweedieLoss
from torch_mbpp.losses.whittle import WhittleLoss

__all__ = [
    "BregmanLoss",
    "ConditionalLoss",
    "CountLoss",
    "EndogenousBregmanLoss",
    "EndogenousConditionalLoss",
    "EndogenousGammaLoss",
    "EndogenousICLLLoss",
    "EndogenousNegativeBinomialLoss",
    "EndogenousPPLLLoss",
    "EndogenousSSELoss",
    "EndogenousTweedieLoss",
    "GammaLoss",
    "ICLLLoss",
    "NegativeBinomialLoss",
    "Objective",
    "PPLLLoss",
    "SSELoss",
    "SeriesDistribution",
    "StreamsLoss",
    "TweedieLoss",
    "WhittleLoss",
]
