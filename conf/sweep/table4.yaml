description: The paper's table 4, the same problems (its ε = 1/250)
config: ladder_2d
vary:
  problem.dim: [2, 4, 6]
  problem.parameters.limit: [3, 2, 1]
seeds: [0, 1, 2]
set_if_penalty:
  facelift.epsilon: 1/250
exact: [0.59121, 0.64832, 0.73648, 0.59121, 0.64832, 0.73648, 0.59121, 0.64832, 0.73648]
# Kharroubi, Lim and Warin, arXiv 2002.02675
paper: [0.598, 0.655, 0.76, 0.602, 0.653, 0.749, 0.607, 0.654, 0.749]
