experiment: forecasts
data: data/active/active-views-shares.json.bz2
driver: shares
count: null
starts: 10
baselines: [last_week, scaled_median, seasonal_naive, hip]
# Each is scored on days 91-120 beside the defaults. Keys are those of mbpp fit.
variants:
  shares unknown: {drivers: recent_mean}
  rule robust: {forecast: robust}
  rule model: {forecast: model}
  icll, rule paper: {loss: icll, forecast: paper}
# These are scored inside the training window, where the defaults were chosen.
tuning_count: 2000
candidates:
  icll: {loss: icll}
  gamma: {loss: gamma}
  icll, half-life 15: {loss: icll, loss_options: {half_life: 15}}
  tweedie 0.5, half-life 15: {loss: tweedie, loss_options: {half_life: 15}}
  negative binomial, half-life 15: {loss: negative_binomial, loss_options: {half_life: 15}}
  gamma, half-life 15: {forecast: model}
  gamma, half-life 15, rule robust: {forecast: robust}
  defaults: {}
origins: 16
poisson_count: 1000
epidemics:
  Malaysia:
    data: data/counts/malaysia_cases_malaysia.csv
    count: cases_new
    immigrants: cases_import
    count_includes_immigrants: true
    horizon: 14
  MERS: {data: data/counts/mers_saudi_2014_15.csv, count: local, immigrants: imported, horizon: 14}
quick:
  count: 10
  starts: 1
  baselines: [scaled_median]
  variants: {}
  tuning_count: 10
  candidates: {defaults: {}}
  origins: 1
  poisson_count: 4
  epidemics:
    MERS: {data: data/counts/mers_saudi_2014_15.csv, count: local, immigrants: imported, horizon: 14}
