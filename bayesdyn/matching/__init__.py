"""Latent variables by matching."""
