"""An MBPP as the last layer of a network, which learns each series' branching ratio from its features."""

import torch
from torch import Tensor, nn

import torch_mbpp as mb

torch.manual_seed(0)
edges, features = torch.arange(31.0), torch.randn(200, 3)
ratios = torch.sigmoid(features @ torch.tensor([1.0, -0.5, 0.0]))
truth = mb.Hawkes(mb.ExponentialKernel(kappa=ratios, theta=0.5), mb.Impulse(size=100.0))
counts = mb.simulate(truth, end=30).counts(edges)


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.ratio = nn.Sequential(nn.Linear(3, 1), nn.Sigmoid(), nn.Flatten(0))
        self.process = mb.MBPP(mb.ExponentialKernel(frozen=["kappa"]), mb.Impulse(size=100.0).freeze())

    def forward(self, features: Tensor) -> Tensor:
        return self.process(edges, parameters={"kappa": self.ratio(features)})


network, criterion = Network(), mb.ICLLLoss(reduction="mean")
optimiser = torch.optim.Adam(network.parameters(), lr=0.05)
for _ in range(150):
    optimiser.zero_grad()
    criterion(network(features[:150]), counts[:150]).backward()
    optimiser.step()

error = (network.ratio(features[150:]) - ratios[150:]).abs().mean()
print(f"Mean error of the branching ratio on new series: {error:.3f}")
print(f"theta: {network.process.kernel.theta:.2f}, simulated with 0.5")
