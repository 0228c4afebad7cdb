description: The ladder with its limit of 2 shares enforced by a penalty in the driver
problem:
  x0: 1
  maturity: 1
  parameters:
    weight: 1
  dynamics:
    type: black_scholes
    mu: 0.07
    sigma: 0.3
  driver:
    type: penalised
    weight: weight
    driver: {type: differential_rates, lend: 0.05, borrow: 0.07}
    constraint: {type: box, lower: -2, upper: 2}
  payoff: mean(4*(pos(x - 0.8) - pos(x - 1)) + pos(x - 1.2))
  constraint: none
time:
  dates: 20
