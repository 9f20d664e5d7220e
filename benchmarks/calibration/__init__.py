"""Bias and coverage of every estimator on panels with the blemishes of real ones.

    python -m benchmarks.calibration FAMILY [--replications N] [--only TEXT] [--workers N]

Each family's module has ``CELLS``, and simulates with code that it shares with nothing in the package.
"""
