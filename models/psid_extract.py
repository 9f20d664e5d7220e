"""From an extract as the PSID's Data Center ships it to a table and two figures: psid_extract.py TEXT DO NAMES [FOLDER]

TEXT is the fixed-width file and DO its Stata do-file. NAMES is a CSV file with a row for each year, and in the
columns earnings, age and weight that year's name for each, as the PSID's cross-year index lists them.
"""

import sys
from pathlib import Path

import pandas as pd

import bayesdyn as bd

text, do_file, names, *rest = sys.argv[1:]
out = Path(*rest or ["psid-extract"])
out.mkdir(exist_ok=True)

panel = bd.read_panel(
    text,
    dictionary=do_file,
    wave_names=pd.read_csv(names, index_col="year"),
    id=["ER30001", "ER30002"],  # the family of 1968, and the person
    y="earnings",
    log=True,
    missing={"earnings": [9999999], "age": [0, 999]},
    weights="weight",
    strata="ER31996",
    cluster="ER31997",
)
sample = panel.where("25 <= age <= 60", min_periods=3)
residuals = sample.residualize(
    "C(ER32000) * (C(time) + poly(age, 2))"
)  # ER32000 is sex, and years absorb prices
fits = bd.ErrorComponents.rip(ar_initial=True).fit_by(residuals, "ER32000", method="ml", seed=1)

table = bd.table(fits, notes="Source: PSID.")
for suffix in ("tex", "docx"):
    table.save(out / f"table.{suffix}")
fits["male"].plot("variance").savefig(out / "variance.pdf")
men = bd.facts(sample.where("ER32000 == 'male'"))
men.plot("growth", {"Persistent and transitory shocks": fits["male"]}).savefig(out / "growth.pdf")
print(table)
