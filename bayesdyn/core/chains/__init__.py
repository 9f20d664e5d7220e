"""Markov chains: made from a process, checked against it, and handed to solvers."""
