experiment: scaling
lengths: [100000, 1000000]
methods: [closed_form, volterra, conditional]
series: []
flags: []
quick: {lengths: [100, 1000], methods: [closed_form]}
