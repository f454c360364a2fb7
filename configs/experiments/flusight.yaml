experiment: flusight
methods:
  config: {config: configs/flusight.yaml}
  defaults: {id: [location], time: date, stamp: end, count: value, as_of: as_of, horizon: 4, levels: hub}
every: 1
picture: {method: config, location: "48", train: 99}
quick:
  methods:
    plain: {id: [location], time: date, stamp: end, count: value, as_of: as_of, horizon: 4, levels: hub, starts: 1, loss: icll, joint: true, paths: 100}
  every: 60
  picture: {}
