description: A one-year autocallable on the worse of two stocks, hedged with at most 250 of cash in each
problem:
  x0: [100, 100]
  maturity: 1
  parameters:
    barrier: 70
    call: 100
    limit: 250
  dynamics: {type: black_scholes, mu: 0.07, sigma: [0.25, 0.3], correlation: 0.6, dividend: 0.02}
  driver: {type: differential_rates, lend: 0.03}
  events:
    - {type: pay, amount: 2 * (min(x) > barrier), at: quarterly}
    - {type: knock_out, when: min(x) > call, at: quarterly, pays: 100}
  payoff: where(min(x) > barrier, 100, min(x))
  constraint: {type: cash, limits: {type: box, lower: -limit, upper: limit}}
time:
  dates: 1 # and those of the events
