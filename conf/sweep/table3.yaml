description: The paper's table 3, the ladder in 2, 4 and 6 dimensions (its ε = 1/50)
config: ladder_2d
vary:
  problem.dim: [2, 4, 6]
  problem.parameters.limit: [3, 2, 1]
seeds: [0, 1, 2]
set_if_penalty:
  facelift.epsilon: 1/50
exact: [0.59121, 0.64832, 0.73648, 0.59121, 0.64832, 0.73648, 0.59121, 0.64832, 0.73648]
# Kharroubi, Lim and Warin, arXiv 2002.02675
paper: [0.592, 0.644, 0.739, 0.591, 0.637, 0.722, 0.591, 0.631, 0.707]
