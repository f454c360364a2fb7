# Gradient steps on ACTIVE, through LightningCLI:
#   mbpp download active
#   python -m torch_mbpp.training fit --config configs/lightning/adam.yaml
seed_everything: 0
model:
  model:
    class_path: torch_mbpp.MBPP
    init_args:
      kernel: torch_mbpp.ExponentialKernel
      exogenous: {class_path: torch_mbpp.Augmented, init_args: {drivers: [shares]}}
  loss: torch_mbpp.ICLLLoss
  starts: 40
  optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.1, betas: [0.9, 0.95], eps: 1.0e-14}}
  scheduler: {class_path: torch.optim.lr_scheduler.CosineAnnealingLR, init_args: {T_max: 400}}
data: {source: active, train: 90, horizon: 30, read_options: {exogenous: [shares]}, save_data: false}
trainer: {accelerator: cpu, max_epochs: 400, check_val_every_n_epoch: 50, log_every_n_steps: 1}
