# Weekly cases by district, in the columns district, t, count and population:
#   mbpp fit --config configs/regions.yaml cases.csv --neighbours borders.csv --train 312 --out runs/regions
# docs/regions.md says how this model was chosen.
id: [district]
time: [t]
count: count
population: population
# Years of 52 rows. For real weeks, use 52.18.
harmonics: [52]
modulation_options: {order: 2}
neighbour_options: {reach: 10}
