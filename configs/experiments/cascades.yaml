experiment: cascades
beta: 0.6
cases:
  - {name: shared, fits: 20, series: 20, ratio: 0.8, first: [20, 100], end: 3, shared: [kernel, beta]}
  - {name: pooled ratio, fits: 10, series: 30, ratios: [14, 6], first: [20, 100], end: 3, shared: [theta, beta], pooled: [kappa]}
  - {name: alone with a prior, fits: 1, series: 200, ratios: [14, 6], first: [20, 100], end: 3, priors: {kappa: {beta: [14, 6]}}}
  - {name: alone, fits: 1, series: 200, ratio: 0.8, first: [20, 100], end: 3}
  - {name: alone and fading, fits: 1, series: 100, ratio: 1.5, first: [20, 100], end: 4, fading: true, halving: 3}
  - {name: shared power law, fits: 10, series: 20, ratio: 0.7, first: [20, 50], end: 5, kernel: power_law, shared: [kernel, beta]}
seed: 2024
quick:
  cases: [{name: alone, fits: 1, series: 1, ratio: 0.5, first: [20, 30], end: 3}]
