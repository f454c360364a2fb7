experiment: moving_ratio
kinds: [walk, sinusoid, steps]
reports:
  exact: {drift: branching, mid_stream: true, background: none}
  noisy: {drift: branching, mid_stream: true, background: none, reporting: [weekday]}
runs: 100
starts: 1
seed: 1
peer: true
quick: {kinds: [steps], runs: 1, peer: false}
