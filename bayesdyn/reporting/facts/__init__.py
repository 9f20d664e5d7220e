"""The standard descriptive facts of earnings dynamics, as the GRID project defines them."""
