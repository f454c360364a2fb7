experiment: posterior
data: data/active/active-views-shares.json.bz2
video: 0
intervals: 2000
draws: 400
warmup: 40
depth: 4
seed: 0
quick: {intervals: 300, draws: 8, warmup: 8, depth: 2}
