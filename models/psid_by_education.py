"""From a raw extract of PSID heads to a table and figures by education: psid_by_education.py FILE [FOLDER]"""

import sys
from pathlib import Path

import bayesdyn as bd

out = Path(sys.argv[2] if len(sys.argv) > 2 else "psid-by-education")
out.mkdir(exist_ok=True)
panel = bd.read_panel(sys.argv[1], y="earnings", log=True)
panel = panel.where("male == 1 and 25 <= age <= 60 and year <= 1996 and hours >= 520 and topcoded == 0")
groups = {"No college": "educ <= 12", "Some college": "12 < educ < 16", "College": "educ >= 16"}
model, fits = bd.ErrorComponents.rip(ar_initial=True, entry_age=25), {}
for name, condition in groups.items():
    men = panel.where(condition, min_periods=3)
    men.selection.to_csv(out / f"{name} sample.csv")
    fits[name] = model.fit(
        men.residualize("C(time) + poly(age, 3)"), method="ml", seed=1
    )  # years absorb prices
    fits[name].plot("variance").savefig(out / f"{name} variance.pdf")
    bd.facts(men).report(out / f"{name} facts.html", fits[name])
table = bd.table(fits, {"Share of a shock left after 10 years": lambda process: process.params["rho"] ** 10})
table.save(out / "table.tex")
print(table, bd.difference(fits["College"], fits["No college"]), sep="\n\n")
