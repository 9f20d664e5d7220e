"""The nonlinear earnings process of Arellano, Blundell and Bonhomme (2017)."""
