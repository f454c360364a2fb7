"""What a torch optimiser needs to fit a panel: scaled coordinates, starts from the data, and a loss to step on."""

from torch_mbpp.fitting.descent.objective import Descent, MadeValues

__all__ = ["Descent", "MadeValues"]
