description: The penalised price rising towards the constrained one
config: penalised_1d
vary:
  problem.parameters.weight: [0, 0.3, 1, 2]
seeds: [0]
