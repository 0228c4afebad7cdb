"""What is priced: a market, a driver, a claim and a constraint."""
