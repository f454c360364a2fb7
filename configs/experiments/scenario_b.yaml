experiment: synthetic
table: B
scenario: B
datasets: [steps, sinusoid]
truths: [[0.6, 0.8], [0.95, 1.15]]
intervals: [30]
sequences: 1000
groups: 50
seed: 0
fits:
  - {name: HP-Endo, process: hawkes, loss: ppll}
  - {name: MBPP-Endo, loss: ppll}
quick:
  datasets: [sinusoid]
  truths: [[0.6, 0.8]]
  intervals: [30]
  sequences: 8
  groups: 2
