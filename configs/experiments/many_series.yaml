experiment: scaling
lengths: []
methods: []
series: [100000, 1000000]
flags: [--exogenous, shares, --loss, icll, --train, "90", --horizon, "30"]
quick: {series: [2, 4]}
