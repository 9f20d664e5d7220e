"""Rank mobility by age and education: the specification of Naguib and Gagliardini (2020), section 5.

    python models/rank_copula.py FILE [--keep-effects] [--flexible] [--transitory] [--uncorrected] [--bootstrap N]

FILE is a long table with columns id, year, age, educ (years of schooling), earnings and hours.
"""

import argparse

import numpy as np
import pandas as pd

import bayesdyn as bd

INDEX = "age + I(age**2) + C(school)"
SCHOOLS = ["1 no diploma", "2 high school", "3 some college", "4 college"]
PROFILES = {
    "35, no diploma": {"age": 35, "school": SCHOOLS[0]},
    "25, college": {"age": 25, "school": SCHOOLS[3]},
    "45, college": {"age": 45, "school": SCHOOLS[3]},
}


def prepare(path):
    """Full-time workers of known schooling, aged 15 to 64 and seen in at least 20 years up to 1996."""
    frame = pd.read_csv(path).query("year <= 1996 and hours > 1200 and 15 <= age <= 64 and earnings > 0")
    frame = frame.dropna(subset="educ")
    frame = frame[frame.groupby("id")["year"].transform("size") >= 20]
    frame["school"] = np.array(SCHOOLS)[np.digitize(frame["educ"], [12, 13, 16])]
    frame["y"] = np.log(frame["earnings"])  # top codes stay: they are at the top of the ranks either way
    return bd.read_panel(frame[["id", "year", "age", "school", "y"]], time="year")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--keep-effects", action="store_true", help="leave individual effects in the ranks")
    parser.add_argument("--flexible", action="store_true", help="use fat-tailed innovations")
    parser.add_argument("--transitory", action="store_true", help="add noise to the chain of ranks")
    parser.add_argument("--uncorrected", action="store_true", help="keep the paper's estimator, and its bias")
    parser.add_argument("--bootstrap", type=int, default=0, metavar="N", help="replicates for the intervals")
    options = parser.parse_args()

    model = bd.RankCopula(
        marginal=INDEX,
        mobility=INDEX,
        individual_effects=not options.keep_effects,
        correct_bias=not options.uncorrected,
        innovations="flexible" if options.flexible else "normal",
        transitory=options.transitory,
    )
    fit = model.fit(prepare(options.file), seed=1)
    if options.bootstrap:
        fit = fit.bootstrap(options.bootstrap, seed=1)
    print(fit.summary().dropna(axis=1).round(4).to_string())
    print(f"\nCopula log-likelihood: {fit.details['copula_loglik']:,.1f} on {fit.details['pairs']:,} pairs")
    print("\nCubic rank regression", fit.tables["cubic rank regression"].round(4), sep="\n")
    immobility = fit.process.mobility([-1.5, -0.75, 0, 0.75, 1.5], at=PROFILES)
    print("\nImmobility by past Gaussian rank", immobility.to_pandas().round(3), sep="\n")
    staying = fit.process.stay_probability(PROFILES, horizon=5)
    print("\nChance of staying in the bottom fifth", staying.to_pandas().round(3), sep="\n")


if __name__ == "__main__":
    main()
