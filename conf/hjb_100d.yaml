description: A Hamilton-Jacobi-Bellman equation in 100 dimensions (E, Han and Jentzen)
problem:
  dim: 100
  x0: 0
  maturity: 1
  dynamics:
    type: diffusion
    drift: 0
    vol: sqrt(2)
  driver: -sum(z^2) / 2
  payoff: log((1 + sum(x^2)) / 2)
  constraint: none
time:
  dates: 20
