experiment: moving_speed
data: data/counts/jhu_time_series_covid19_confirmed_global.csv
flags: >
  --drift branching --generation-time '{mean: 6.5, sd: 4.2}' --background constant --reporting weekday
  --starts 1 --tolerance 1e-5
regions: null
days: null
peer: true
quick:
  flags: "--drift branching --generation-time '{weights: [1]}' --starts 1 --max-iterations 2"
  regions: 1
  days: 50
  peer: false
