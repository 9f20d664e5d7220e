"""Panels, moments, file readers and descriptive statistics."""
