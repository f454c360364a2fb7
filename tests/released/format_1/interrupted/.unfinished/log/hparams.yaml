forecast: robust
max_iterations: 200
seed: 0
starts: 2
tolerance: 1.0e-09
