"""Estimation machinery that every model family shares."""
