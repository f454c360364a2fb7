# A video's fold is its position in the file, modulo folds. The network has the defaults of mbpp train.
experiment: active_network
data: data/active/active-views-shares.json.bz2
driver: shares
count: null
folds: 5
epochs: 80
trees: 300
# The cut-offs of the training videos that the trees learn from.
boosting_cutoffs: [90]
seed: 0
quick:
  count: 60
  folds: 2
  epochs: 1
  trees: 3
