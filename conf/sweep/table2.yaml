description: The paper's table 2, the 1-D ladder with limit 1
config: ladder_1d
vary:
  problem.parameters.limit: [1]
  problem.driver.borrow: [0.05, 0.07, 0.09]
seeds: [0, 1, 2]
set_if_penalty:
  facelift.epsilon: 1/50
exact: [0.73648, 0.73772, 0.73896]
# Kharroubi, Lim and Warin, arXiv 2002.02675
paper: [0.742, 0.743, 0.744]
