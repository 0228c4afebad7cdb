description: The paper's ladder payoff, at most 2 shares, borrowing at 7% and lending at 5%
problem:
  x0: 1
  maturity: 1
  parameters:
    limit: 2
  dynamics:
    type: black_scholes
    mu: 0.07
    sigma: 0.3
  driver:
    type: differential_rates
    lend: 0.05
    borrow: 0.07
  payoff: mean(4*(pos(x - 0.8) - pos(x - 1)) + pos(x - 1.2))
  constraint:
    type: box
    lower: -limit / d
    upper: limit / d
time:
  dates: 20
