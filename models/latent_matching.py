"""Income risk over the business cycle: the specification of Arellano and Bonhomme, section 7.

    python models/latent_matching.py FILE GDP [--wages] [--permutations M] [--figure FILE]

FILE is a long table with columns id, year, age, educ, male, married, race, earnings, hours and cpi.
GDP has columns year and log_growth.
"""

import argparse

import numpy as np
import pandas as pd

import bayesdyn as bd

CONTROLS = "C(year) + C(age) + C(educ) + male + married + C(race)"


def prepare(path, wages=False):
    """Residual log earnings, or hourly wages, of heads aged 23 to 60 in 1969 to 1991."""
    frame = pd.read_csv(path).query("1969 <= year <= 1991 and 23 <= age <= 60 and earnings > 0 and hours > 0")
    schooling = frame["educ"].map("{:.0f} years".format, na_action="ignore").fillna("not recorded")
    frame = frame.assign(educ=schooling, race=frame["race"].clip(1, 3).fillna(3))
    frame["y"] = np.log(frame["earnings"] / frame["cpi"] / (frame["hours"] if wages else 1))
    columns = ["id", "year", "age", "educ", "male", "married", "race", "y"]
    return bd.read_panel(frame[columns], time="year").residualize(CONTROLS)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("gdp")
    parser.add_argument("--wages", action="store_true", help="use hourly wages")
    parser.add_argument("--permutations", type=int, metavar="M", help="by default 10 to 60, as needed")
    parser.add_argument("--figure", help="where to draw dispersion and skewness against the cycle")
    options = parser.parse_args()

    growth = pd.read_csv(options.gdp, index_col="year")["log_growth"]
    model = bd.LatentMatching.permanent_transitory(permutations=options.permutations)
    result = bd.matching.cyclicality(prepare(options.file, options.wages), growth, model=model, seed=1)
    print("Growth in each four-year subpanel", result.subpanels.round(4).to_string(), sep="\n")
    print("\nSlopes in the growth of log GDP, with Newey-West errors", result.table.round(3), sep="\n")
    print("", *result.fit.problems, *result.fit.cautions, *result.fit.notes, sep="\n")
    if options.figure:
        result.plot().savefig(options.figure)


if __name__ == "__main__":
    main()
