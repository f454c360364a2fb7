# The protocol of the paper's section 8, with the closed form:
#   mbpp download active
#   mbpp fit --config configs/active.yaml --out runs/active
data: active
exogenous: [tweets]
kernel: exponential
method: closed_form
loss: icll
train: 90
horizon: 30
starts: 10
seed: 0
forecast: paper
trainer:
  devices: 1
