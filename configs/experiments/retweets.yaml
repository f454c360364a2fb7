experiment: retweets
data: data/events/seismic_retweets_RT1.txt
hours: [1, 2, 6, 24]
models:
  exponential: {}
  exponential and fading: {fading: true}
  power law: {kernel: power_law}
starts: 3
quick:
  hours: [0.2]
  models: {exponential: {}}
  starts: 1
