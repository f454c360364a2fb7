experiment: approximation
kappa: 0.95
theta: 1.15
intervals: 15
points: [15, 30, 60, 120, 240, 480, 960]
sequences: 10000
groups: 50
seed: 0
quick:
  points: [30, 60]
  sequences: 8
  groups: 2
