experiment: identifiability
settings: [[2, 0.6, 0.8], [1, 0.5, 2.0], [0.2, 0.8, 1.0]]  # true nu, kappa and theta
length: 1000
series: {ppll: 500, conditional: 500, whittle: 200, icll: 500}
groups: 500
group_size: 200
kernels:
  - {name: power_law, parameters: {kappa: 0.72, theta: 1.2, c: 1.0}}
  - {name: power_law, parameters: {kappa: 0.4, theta: 0.5, c: 1.0}}
  - {name: gamma, parameters: {kappa: 0.6, mean: 4.0, shape: 3.0}}
long_length: 2000
long_series: 100
starts: 2
seed: 0
quick:
  settings: [[2, 0.6, 0.8]]
  length: 100
  series: {ppll: 3, conditional: 3, whittle: 3, icll: 3}
  groups: 2
  group_size: 5
  kernels: [{name: gamma, parameters: {kappa: 0.6, mean: 4.0, shape: 3.0}}]
  long_length: 100
  long_series: 2
  starts: 1
