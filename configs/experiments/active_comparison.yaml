# For the paper's own setting, point data at the original file and set driver to tweets.
experiment: active_comparison
data: data/active/active-views-shares.json.bz2
driver: shares
count: null
starts: 10
seed: 0
models:
  - [hip, exponential]
  - [hip, power_law]
  - [lower_bound, exponential]
  - [lower_bound, power_law]
  - [closed_form, exponential]
  - [volterra, power_law]
quick:
  count: 6
  starts: 1
