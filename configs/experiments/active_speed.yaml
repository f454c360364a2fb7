experiment: active_speed
data: data/active/active-views-shares.json.bz2
driver: shares
count: null
seed: 0
models:
  - {kernel: exponential, method: closed_form, sample: 600}
  - {kernel: power_law, method: hip, sample: 150}
  - {kernel: power_law, method: volterra, sample: 20}
quick:
  count: 10
  models:
    - {kernel: exponential, method: closed_form, sample: 2}
    - {kernel: power_law, method: hip, sample: 1}
