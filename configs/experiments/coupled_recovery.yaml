experiment: coupled_recovery
ratios: [[0.3, 0.2, 0], [0, 0.3, 0.4], [0.15, 0, 0.3]]  # a row for each target
rates: {a: 1.0, b: 0.5, c: 0.8}
settings:
  - {theta: 0.7, length: 3000, series: 40}
  - {theta: 3.0, length: 600, series: 40}
seen_as:  # the width of each counted stream's intervals; the others are event times
  event times: {}
  counts: {a: 1, b: 1, c: 1}
  a as times, b and c as counts: {b: 1, c: 1}
  counts over 1, 2 and 3 units: {a: 1, b: 2, c: 3}
at_once: 5
seed: 0
quick:
  settings: [{theta: 0.7, length: 60, series: 1}]
  seen_as: {event times: {}, counts: {a: 1, b: 1, c: 1}}
  at_once: 1
