experiment: gpu_operations
data: data/active/active-views-shares.json.bz2
driver: shares
count: 1000
days: [30, 90]
series: 4
lengths: [100, 1000, 10000]
seed: 0
quick:
  count: 3
  days: [30]
  series: 1
  lengths: [50]
