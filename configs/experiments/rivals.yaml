experiment: rivals
length: 200
series: 50
kinds: [step, trend, random walk, slow wave, weekly pattern, weekend batching]
excited:
  - {kappa: 0.6, theta: 0.8, series: 300}
  - {kappa: 0.6, theta: 5.0, series: 50}
seed: 2024
quick:
  length: 30
  series: 1
  kinds: [step]
  excited: [{kappa: 0.6, theta: 0.8, series: 1}]
