description: A six-month accumulator of a share a day, or two under the strike, with a knock-out and a cash dividend
problem:
  valuation_date: 2027-03-01
  maturity: 2027-08-31
  day_count: act/365
  calendar: XHKG
  x0: 80
  parameters: {strike: 72, barrier: 84, gearing: 2}
  dynamics:
    type: black_scholes
    mu: 6%
    sigma: 30%
    cash_dividends: {times: [2027-05-20], amounts: [1.6]}
  driver: {type: differential_rates, lend: 3.5%}
  events:
    - {type: knock_out, when: x >= barrier, at: daily}
    - {type: pay, amount: "where(x < strike, gearing, 1) * (x - strike)", at: daily, lag: 2}
  payoff: 0
  constraint: {type: box, lower: -150, upper: 300}
time:
  dates: 1 # and those of the events
