"""Jumps and drift in continuous time, after Kaplan, Moll and Violante (2018)."""
