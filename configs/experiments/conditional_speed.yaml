experiment: conditional_speed
release: 7043fe5
cases: [[2000, 200, conditional], [1, 20000, conditional], [200, 200, auto]]
seed: 0
quick: {release: null, cases: [[2, 30, conditional]]}
