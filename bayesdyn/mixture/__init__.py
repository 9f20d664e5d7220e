"""The process of Guvenen, Karahan, Ozkan and Song (2021), by a Gaussian-sum filter."""
