experiment: diseases
data: data/regions/influenza_meningococcus.csv
train: 260
folds: [156, 208]
model: {harmonics: [52], reporting: [noise], background: constant}
orders: [1, 2, 3]
targets: [background, both]
quick: {train: 40, folds: [30], model: {harmonics: [52]}, orders: [1], targets: [background]}
