"""From register data to a panel: plain functions on DataFrames, after Hoffmann's appendix A."""

from bayesdyn.data.preparation import deflate, spells_to_panel, structural_break
from bayesdyn.data.preparation_tobit import fit_tobit, impute_top_coded

__all__ = ["deflate", "fit_tobit", "impute_top_coded", "spells_to_panel", "structural_break"]
