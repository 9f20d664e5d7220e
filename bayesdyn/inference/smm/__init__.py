"""The simulated method of moments, for any family."""
