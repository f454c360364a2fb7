# Its forecast.png is the README's docs/images/forecast.png.
experiment: forecast_picture
data: data/active/active-views-shares.json.bz2
driver: shares
count: 1000
quick:
  count: 5
