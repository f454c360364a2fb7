experiment: active_streams
data: data/active/active-views-shares.json.bz2
count: 1000
train: 90
starts: 1
coupled: [{}]
single: [{}, {loss: conditional, loss_options: {dispersion: true}}]
quick: {count: 2, single: []}
