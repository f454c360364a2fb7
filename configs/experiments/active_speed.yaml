experiment: active_speed
data: data/active/active-views-shares.json.bz2
driver: shares
count: null
seed: 0
# We fit so many videos (null: all). The loop fits a sample of them once, and is timed on the first few in every run.
models:
  - {kernel: exponential, method: closed_form, fitted: null, sample: 600, timed: 60}
  - {kernel: power_law, method: hip, fitted: null, sample: 600, timed: 40}
  - {kernel: power_law, method: volterra, fitted: 1500, sample: 20, timed: 3}
# The whole command is run on these two numbers of videos.
command: [2000, 10182]
quick:
  count: 10
  models:
    - {kernel: exponential, method: closed_form, fitted: null, sample: 2, timed: 1}
    - {kernel: power_law, method: hip, fitted: null, sample: 1, timed: 1}
  command: []
