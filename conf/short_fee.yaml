description: A straddle on a stock that costs 8% a year to borrow
problem:
  x0: 100
  maturity: 1
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.3}
  driver: {type: differential_rates, lend: 0.03, short_fee: 0.08}
  payoff: abs(x - 100)
  constraint: none
