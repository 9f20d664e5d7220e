"""Model, Process, Fit, Markov chains and the saved format."""
