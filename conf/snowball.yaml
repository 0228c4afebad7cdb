description: A one-year snowball with a daily knock-in, hedged with 0 to 200 in cash
problem:
  x0: 100
  maturity: 1
  parameters:
    coupon: 20
    barrier: 85
    call: 103
    limit: 200
  dynamics: {type: black_scholes, mu: 0.07, sigma: 0.18, dividend: 0.06}
  driver: {type: differential_rates, lend: 0.022}
  events:
    - {type: knock_in, name: hit, when: x < barrier, at: daily}
    - {type: knock_out, when: x > call, pays: 100 + coupon * t, at: monthly}
  payoff: where(hit, min(x, 100), 100 + coupon)
  constraint: {type: cash, limits: {type: box, lower: 0, upper: limit}}
time:
  dates: 1 # and those of the events
