experiment: hip_authors
data: data/active/active-views-shares.json.bz2
fits: data/active/pyhip-fits.csv.gz
count: null
seed: 0
quick:
  count: 40
