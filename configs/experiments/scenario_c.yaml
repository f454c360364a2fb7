# The paper does not say in how many intervals the immigrants were counted.
experiment: synthetic
table: C
scenario: C
datasets: [steps, sinusoid]
truths: [[0.6, 0.8], [0.95, 1.15]]
intervals: [30]
sequences: 1000
groups: 50
seed: 0
fits:
  - {name: HP, process: hawkes, loss: ppll, mixed: true}
  - {name: HP-Endo, process: hawkes, loss: ppll}
  - {name: MBPP, loss: ppll, mixed: true}
  - {name: MBPP-Endo, loss: ppll}
quick:
  datasets: [sinusoid]
  truths: [[0.6, 0.8]]
  intervals: [30]
  sequences: 8
  groups: 2
