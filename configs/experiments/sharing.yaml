experiment: sharing
studies:
  - name: 60 × 80, conditional
    panel: {series: 60, length: 80, spread: 0.05, rates: [1, 10]}
    loss: conditional
    repeats: {separate: 10, pooled: 40, shared: 100}
  - name: 2 × 80, conditional
    panel: {series: 2, length: 80, spread: 0.05, rates: [1, 10]}
    loss: conditional
    repeats: {shared: 30, pooled: 30}
  - name: 30 × 60 driven, IC-LL
    panel: {series: 30, length: 60, spread: 0.05, rates: [1, 100], driven: true}
    loss: icll
    repeats: {separate: 5, shared: 50, pooled: 20}
  - name: 30 × 60 driven, gamma
    panel: {series: 30, length: 60, spread: 0.05, rates: [1, 100], driven: true}
    loss: gamma
    repeats: {separate: 5, shared: 50, pooled: 20}
starts: 1
first_seed: 1000
data: data/active/active-views-shares.json.bz2
driver: shares
count: null
quick:
  studies:
    - name: 4 × 30 driven, IC-LL
      panel: {series: 4, length: 30, spread: 0.05, rates: [5, 50], driven: true}
      loss: icll
      repeats: {separate: 1, shared: 1, pooled: 1}
  count: 5
