experiment: synthetic
table: D
scenario: D
datasets: [sinusoid]
truths: [[0.6, 0.8], [0.95, 1.15]]
intervals: [5, 10, 15, 30, 60, 100]
sequences: 10000
groups: 50
seed: 0
fits:
  - {name: SSE closed, loss: sse, method: closed_form}
  - {name: SSE approx, loss: sse, method: lower_bound}
  - {name: IC-LL closed, loss: icll, method: closed_form}
  - {name: IC-LL approx, loss: icll, method: lower_bound}
  - {name: 'IC-LL approx, 300 points', loss: icll, method: lower_bound, points: 300}
quick:
  datasets: [sinusoid]
  truths: [[0.6, 0.8]]
  intervals: [30]
  sequences: 8
  groups: 2
