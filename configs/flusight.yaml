# Weekly hospital admissions in many locations, forecast four weeks ahead in the format of the forecast hubs:
#   mbpp fit admissions.csv.gz --config configs/flusight.yaml --out runs/flusight
id: [location]
time: date
stamp: end
count: value
as_of: as_of
population: population

# One week's admissions bring the next week's, by a ratio that follows the year, moves in all locations together
# and in each alone, and falls while admissions per head are high.
generation_time: {weights: [1]}
drift: branching
shared: [drift]
harmonics: [52.18]
modulation_options: {drift: reverting, depletion: recent, harmonics: branching}
# The drift has no trend, and is the only noise in the growth.
parameters: {bend: 0, event_noise_square: 0}
frozen: [bend, event_noise_square]
loss: conditional
joint: true
starts: 1
tolerance: 1.0e-6

horizon: 4
forecast: paths
levels: hub
hub_target: wk inc flu hosp
