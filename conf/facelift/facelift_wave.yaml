description: The paper's third case, a smooth wave
function:
  dim: 1
  parameters:
    limit: 1
  formula: log(1 + exp(x)) + 4*sin(2*x) / (1 + 5*x^2)
  constraint:
    type: box
    lower: -limit / d
    upper: limit / d
  lower: -3
  upper: 3
