description: A target redemption forward that buys 100 euros a month, or 200 at a loss, until it has gained its target
problem:
  valuation_date: 2027-01-27
  maturity: 2028-01-27
  day_count: act/365
  calendar: [XECB, XFED]
  x0: 1.1
  parameters: {strike: 1.08, target: 0.12, notional: 100, gearing: 2}
  dynamics: {type: black_scholes, mu: 0, sigma: 8%, dividend: 2.25%} # the euro's rate
  driver: {type: differential_rates, lend: 3.75%}
  events:
    - type: pay # the last gain is cut to what is left of the target
      amount: notional * (min(pos(x - strike), target - gained) - gearing * pos(strike - x))
      at: &fixings {every: monthly, start: 2027-02-27, roll: modified_following}
      lag: 2
    - {type: fix, name: gained, start: 0, update: "min(gained + pos(x - strike), target)", at: *fixings}
    - {type: knock_out, when: gained >= target, at: *fixings}
  payoff: 0
  constraint: none
time:
  dates: 1 # and those of the events
