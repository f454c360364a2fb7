"""An encoder, a linear layer that outputs parameters, and an MBPP that forecasts with them."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_mbpp.data import Batch, Panel
from torch_mbpp.data.panel import IMMIGRANTS
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous import Augmented
from torch_mbpp.forecasting import FutureDrivers, forecast
from torch_mbpp.kernels import ExponentialKernel
from torch_mbpp.networks.checks import check_sizes
from torch_mbpp.networks.encoders import WindowEncoder
from torch_mbpp.networks.history import History
from torch_mbpp.processes import MBPP

# Below 1, so that no forecast explodes.
_LARGEST_KAPPA = 0.999
_RECENT_DRIVER = 14
_STRENGTH = "season_strength"


class MBPPNetwork(nn.Module):
    """Reads each series' history, outputs the parameters of its MBPP, and forecasts with that MBPP.

    The MBPP has an exponential kernel (``kappa``, ``theta``), a steady background (``nu``) and a weight for each
    driver (``mu``, or ``mu_<name>`` for several). Untrained, it roughly continues the recent level.

    Args:
        drivers: The names of the data's drivers. There may be none.
        horizon: How many intervals of future drivers the encoder reads. Forecasts may have any length.
        context: How many intervals before the cut-off the encoder reads. The MBPP uses them all.
        encoder: Any module from a :class:`History` to ``(series, features)``; a :class:`WindowEncoder` by default.
            It is called once here, so it may have lazy layers.
        season: The intervals in a repeating pattern, such as 7 for days. The pattern in a series' own history then
            multiplies its forecast, to the power of a further output, ``season_strength``, between 0 and 2.

    Example:
        >>> from torch_mbpp.workflows.synthetic import demo_panel
        >>> network, batch = MBPPNetwork(["shares"], horizon=30), demo_panel(4).batch(train=90, horizon=30)
        >>> network(batch).shape, list(network.series_parameters(batch))
        (torch.Size([4, 30]), ['kappa', 'theta', 'nu', 'mu'])
    """

    def __init__(
        self,
        drivers: Sequence[str] = (),
        *,
        horizon: int,
        context: int = 90,
        encoder: nn.Module | None = None,
        season: int = 0,
    ) -> None:
        super().__init__()
        check_sizes(horizon=horizon, context=context)
        check_sizes(0, season=season)
        if season == 1 or 2 * season > context:
            raise InputError(f"season must be 0 for none, or from 2 to half the context of {context}, not {season}.")
        if not isinstance(encoder, nn.Module | None):
            raise InputError(f"encoder must be a torch module, such as WindowEncoder(), not {encoder!r}.")
        self.drivers = [drivers] if isinstance(drivers, str) else list(drivers)
        self.horizon, self.context, self.season = horizon, context, season
        # The first count is observed, so a first burst would change no forecast.
        self.model = MBPP(ExponentialKernel(), Augmented(self.drivers, gamma=0.0)).freeze()
        self._names = [name for name in self.model.values() if name != "gamma"]
        self.encoder = (WindowEncoder() if encoder is None else encoder).double()
        self.head = nn.Linear(self._encoder_width(), len(self._names) + bool(season), dtype=torch.float64)
        with torch.no_grad():
            self.head.weight.mul_(0.1)
            self.head.bias.zero_()

    def forward(self, batch: Batch, future_drivers: FutureDrivers | None = None) -> Tensor:
        """Counts over the batch's horizon, ``(series, horizon)``. A series with no observed count gets NaN.

        Args:
            batch: Made with a ``horizon``, and with no what-if applied yet.
            future_drivers: Known by default. A what-if acts through the MBPP alone, and changes no parameter.
        """
        batch, future_drivers = self._checked(batch), future_drivers or FutureDrivers()
        history = self._history(batch, future_drivers)
        values = self._output(batch, history)
        model = self.model.given(parameters={name: values[name] for name in self._names})
        counts = forecast(model, future_drivers.apply(batch))
        if history.pattern is not None:
            counts = counts * history.pattern.factors(values[_STRENGTH], counts.shape[1])
        return torch.where(batch.mask.any(1, keepdim=True), counts, torch.nan)

    def series_parameters(self, batch: Batch, future_drivers: FutureDrivers | None = None) -> dict[str, Tensor]:
        """The parameters behind :meth:`forward`, each ``(series,)``, in the data's units."""
        batch = self._checked(batch)
        values = self._output(batch, self._history(batch, future_drivers or FutureDrivers()))
        return {name: torch.where(batch.mask.any(1), value, torch.nan) for name, value in values.items()}

    def _history(self, batch: Batch, future_drivers: FutureDrivers) -> History:
        return History.of(batch, self.drivers, self.context, self.horizon, future_drivers.rule == "known", self.season)

    def _output(self, batch: Batch, history: History) -> dict[str, Tensor]:
        raw = self.head(self.encoder(history))
        if not raw.isfinite().all():
            raise InputError("The network's output is not finite. Lower the learning rate, or check the encoder.")
        width = batch.ahead.edges[:, :2].diff()[:, 0]
        kappa, theta = _LARGEST_KAPPA * raw[:, 0].sigmoid(), 0.3 * _factor(raw[:, 1], 3) / width
        # Outside events are output relative to those that would sustain the recent level.
        outside = (history.level * (1 - kappa))[:, None] * _factor(raw[:, 2 : len(self._names)], 8)
        usual = history.drivers[..., -_RECENT_DRIVER:].mean(2) + 1
        weights = 0.2 * outside[:, 1:] / (usual * len(self.drivers))
        values = dict(zip(self._names, [kappa, theta, 0.6 * outside[:, 0] / width, *weights.unbind(1)], strict=True))
        return values | ({_STRENGTH: 2 * raw[:, -1].sigmoid()} if self.season else {})

    def _checked(self, batch: Batch) -> Batch:
        if not isinstance(batch, Batch):
            raise InputError(f"A network takes a Batch, not {type(batch).__name__}. Use panel.batch(horizon=...).")
        if batch.events is not None:
            raise InputError("A network reads counts, not event times. Count the events, with --interval.")
        if set(batch.drivers) != set(self.drivers):
            raise InputError(
                f"The network reads the drivers {self.drivers or 'none'}, but the data have "
                f"{list(batch.drivers) or 'none'}. Give the same columns, with --exogenous."
                + " It cannot use --immigrants."
                * (IMMIGRANTS in batch.drivers)
            )
        return batch.to(self.model.device, self.model.dtype)

    def _encoder_width(self) -> int:
        ones = torch.ones(2, 2)
        batch = Panel(ones, drivers=dict.fromkeys(self.drivers, ones)).batch(train=1, horizon=1)
        was_training = self.encoder.training
        with torch.no_grad():
            features = self.encoder.eval()(self._history(batch, FutureDrivers()))
        self.encoder.train(was_training)
        if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != len(batch):
            got = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
            raise InputError(f"The encoder must return (series, features), but for 2 series it returned {got}.")
        return features.shape[1]


def _factor(raw: Tensor, limit: float) -> Tensor:
    """exp(raw), kept smoothly within exp(±limit)."""
    return (limit * (raw / limit).tanh()).exp()
