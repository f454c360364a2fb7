"""Train a decay that all series share, and each series' other parameters, with Adam under Lightning."""

import tempfile

import lightning
import torch

import torch_mbpp as mb
from torch_mbpp.data.synthetic import demo_panel
from torch_mbpp.training import MBPPDataModule, MBPPModule

model = mb.MBPP(mb.ExponentialKernel(), mb.Augmented(["shares"])).share_across_series("theta")
module = MBPPModule(
    model,
    mb.GammaLoss(),
    optimizer=lambda parameters: torch.optim.Adam(parameters, lr=0.1, betas=(0.9, 0.95)),
    scheduler=lambda optimiser: torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 300),
)
with tempfile.TemporaryDirectory() as folder:
    quiet = {"logger": False, "enable_progress_bar": False, "default_root_dir": folder}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=300, check_val_every_n_epoch=100, **quiet)
    trainer.fit(module, MBPPDataModule(demo_panel(8), train=90, horizon=30))
    result = MBPPModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path).result()

print(f"val_loss {trainer.callback_metrics['val_loss']:.3f}")
print(result.to_frame(uncertainty=False))
