"""Model-free statistics of a panel, each defined once for the facts, the checks of a fit and comparisons."""
