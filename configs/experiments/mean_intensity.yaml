experiment: mean_intensity
kappa: 0.6
theta: 0.8
end: 20
sequences: 10000
seed: 0
quick:
  sequences: 50
