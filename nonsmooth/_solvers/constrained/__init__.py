"""Sequential quadratic programming, for constraints on any function and for nonlinear fits."""
