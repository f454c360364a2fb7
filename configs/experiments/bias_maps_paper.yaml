# The paper's grid: twenty times the work of bias_maps.yaml.
experiment: bias_maps
kappas: [0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95]
thetas: [0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15, 1.2, 1.25, 1.3, 1.35, 1.4, 1.45, 1.5, 1.55]
intervals: [5, 10, 15, 30, 60, 100]
sequences: 10000
groups: 50
seed: 0
quick: {kappas: [0.5, 0.7], thetas: [0.5, 1.2], intervals: [30], sequences: 8, groups: 2}
