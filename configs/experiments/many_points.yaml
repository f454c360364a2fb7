experiment: synthetic
table: 300 points
scenario: E
datasets: [sinusoid]
truths: [[0.95, 1.15]]
intervals: [5, 10, 15, 30, 60, 100]
sequences: 10000
groups: 50
seed: 0
fits:
  - {name: SSE normal, loss: sse, method: lower_bound, points: 300, mixed: true}
  - {name: SSE endogenous, loss: sse, method: lower_bound, points: 300, mixed: false}
  - {name: IC-LL normal, loss: icll, method: lower_bound, points: 300, mixed: true}
  - {name: IC-LL endogenous, loss: icll, method: lower_bound, points: 300, mixed: false}
quick:
  datasets: [sinusoid]
  truths: [[0.95, 1.15]]
  intervals: [30]
  sequences: 8
  groups: 2
