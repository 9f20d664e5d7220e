"""Comparison of fits, tables and HTML reports."""
