description: The paper's table 1, the 1-D ladder with limits 3 and 2
config: ladder_1d
vary:
  problem.parameters.limit: [3, 2]
  problem.driver.borrow: [0.05, 0.07, 0.09]
seeds: [0, 1, 2]
set_if_penalty:
  facelift.epsilon: 1/50
exact: [0.59121, 0.60417, 0.6165, 0.64832, 0.65717, 0.6655]
# Kharroubi, Lim and Warin, arXiv 2002.02675
paper: [0.598, 0.612, 0.627, 0.653, 0.661, 0.669]
