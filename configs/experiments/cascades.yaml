experiment: cascades
beta: 0.6
cases:
  - {name: shared, fits: 10, series: 30, ratio: 0.8, first: [20, 100], end: 3, shared: [kernel, beta]}
  - {name: pooled ratio, fits: 5, series: 40, ratios: [14, 6], first: [20, 100], end: 3, shared: [theta, beta], pooled: [kappa]}
  - {name: alone with a prior, fits: 1, series: 200, ratios: [14, 6], first: [20, 100], end: 3, priors: {kappa: {beta: [14, 6]}}}
  - {name: alone, fits: 1, series: 150, ratio: 0.8, first: [20, 100], end: 3}
  - {name: alone and fading, fits: 2, series: 30, ratio: 1.5, first: [20, 50], end: 4, fading: true, halving: 3}
seed: 2024
quick:
  cases: [{name: alone, fits: 1, series: 1, ratio: 0.5, first: [20, 30], end: 3}]
