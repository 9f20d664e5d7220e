"""Rank mobility as a copula Markov chain. Reusable PyTensor Ops are in ``bayesdyn.copula.ops``."""
