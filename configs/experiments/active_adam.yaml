experiment: active_adam
data: data/active/active-views-shares.json.bz2
config: configs/lightning/adam.yaml
count: 1000
epochs: null
quick:
  count: 10
  epochs: 3
