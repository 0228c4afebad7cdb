description: A spread with a coupon on one direction of 10 Brownian assets, holdings in the unit ball
problem:
  dim: 10
  x0: 1
  maturity: 1
  parameters:
    weights: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    w: weights / norm(weights)
  dynamics:
    type: diffusion
    drift: 0
    vol: 0.3
  driver: -0.05*y + 4*clip(dot(w, x - 1) + 0.2, 0, 0.2)
  payoff: 4*clip(dot(w, x - 1) + 0.2, 0, 0.2)
  constraint:
    type: ball
    radius: 1
time:
  dates: 20
