experiment: measles
data: data/counts/measles_tokyo_weekly.csv
kernels: [exponential, power_law, rayleigh, gamma, exponential_sum]
starts: 10
quick: {kernels: [exponential], starts: 1}
