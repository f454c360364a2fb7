# A coarser grid than the paper's, which is in bias_maps_paper.yaml.
experiment: bias_maps
kappas: [0.1, 0.3, 0.5, 0.7, 0.9]
thetas: [0.5, 0.85, 1.2, 1.55]
intervals: [5, 10, 15, 30, 60, 100]
sequences: 10000
groups: 50
seed: 0
quick: {kappas: [0.5, 0.7], thetas: [0.5, 1.2], intervals: [30], sequences: 8, groups: 2}
