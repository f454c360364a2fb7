experiment: filter_speed
kernels: [exponential, exponential_sum, gamma, rayleigh, power_law]
length: 10000
repeats: 3
quick: {kernels: [exponential], length: 100, repeats: 1}
