experiment: active_speed
data: data/active/active-views-shares.json.bz2
driver: shares
count: null
seed: 0
models:
  - {kernel: exponential, method: closed_form, sample: 1000}
quick:
  count: 40
  models:
    - {kernel: exponential, method: closed_form, sample: 2}
