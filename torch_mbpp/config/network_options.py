"""The settings of ``mbpp train``. Only the standard library is imported, so that the command line starts quickly."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class TrainOptions:
    """What to learn, and how.

    Attributes:
        train: The cut-off, in intervals. A series that ends by then is learnt from at earlier cut-offs.
        horizon: Learn to forecast so many intervals.
        future_drivers: For this run's own forecasts: known from the data, or held at their recent_mean or zero.
        encoder: WindowEncoder, RecurrentEncoder or a class of your own, as {class_path: ..., init_args: {...}}.
        context: The encoder reads so many intervals before a cut-off; by default as many as there are, up to 120.
        season: The intervals in a repeating pattern, or 0 for none; by default 7 if the intervals are days.
        validation: The fraction of the series that stops training and calibrates intervals.
        test: The fraction of the series that is only scored.
        epochs: The most passes over the training series.
        patience: Stop after so many epochs without a better validation loss.
        batch_size: Series in a training step, over all processes together.
        learning_rate: AdamW's, at the peak of its schedule.
        weight_decay: AdamW's.
        hide_drivers: The fraction of training steps in which the future drivers are hidden.
        seed: The same seed gives the same run.
        trainer: Arguments of Lightning's Trainer, such as {strategy: ddp, devices: 2}.
    """

    train: int | None = None
    horizon: int = 0
    future_drivers: Literal["known", "recent_mean", "zero"] = "known"
    encoder: dict[str, Any] | str = "WindowEncoder"
    context: int | None = None
    validation: float = 0.1
    test: float = 0.1
    epochs: int = 80
    patience: int = 25
    batch_size: int = 256
    learning_rate: float = 4e-3
    weight_decay: float = 0.1
    hide_drivers: float = 0.2
    seed: int = 0
    trainer: dict[str, Any] = field(default_factory=dict)
    season: int | None = None


@dataclass(frozen=True)
class SavedEncoderOptions:
    """For a network from mbpp train.

    Attributes:
        encoder: The class_path of its encoder, unless that is built in. Naming it here is what allows its import.
    """

    encoder: str | None = None
