"""Table 4.1 of Druedahl, Graber and Jørgensen (2021), from a table of moments or from monthly records.

For example:

    python models/infrequent_shocks.py moments.csv --replicates bootstrap.csv
    python models/infrequent_shocks.py payroll.parquet --records --time month --y pay --log
"""

import argparse

import pandas as pd

import bayesdyn as bd

COLUMNS = {
    "baseline": {},
    "rho_0.99": {"rho": 0.99},
    "rho_0.5": {"rho": 0.5},
    "no_psi": {"p_psi": 0},
    "no_xi": {"p_xi": 0},
}
# The authors' bounds.
BOUNDS = dict.fromkeys(["p_phi", "p_psi", "p_eta", "p_xi"], (0.0001, 0.4)) | {
    "sigma_phi": (0, 0.5),
    "sigma_psi": (0, 0.5),
    "sigma_eta": (0, 2),
    "sigma_xi": (0, 2),
    "mu_phi": (-0.05, 0.05),
    "mu_xi": (-2, 2),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", help="a table of moments, or with --records a long monthly panel")
    parser.add_argument("--replicates", help="bootstrap replicates of the moments")
    parser.add_argument("--records", action="store_true", help="compute the moments as the paper does")
    for name, default in (("id", "id"), ("time", "month"), ("y", "y"), ("age", None)):
        parser.add_argument(f"--{name}", default=default, help=f"the column of {name}")
    parser.add_argument("--log", action="store_true", help="take the log of y")
    parser.add_argument("--columns", nargs="+", choices=COLUMNS, default=list(COLUMNS))
    parser.add_argument("--out", help="write the table to this CSV file")
    args = parser.parse_args()
    try:
        if args.records:
            read = bd.read_blocks if args.file.endswith(".parquet") else bd.read_panel
            data = read(
                args.file, **{name: getattr(args, name) for name in ("id", "time", "y", "age", "log")}
            )
            moments = bd.infrequent.panel_moments(data, winsorize=0.001, months=(2, 3, 8, 9, 10, 11), seed=1)
        else:
            moments = bd.read_moments(args.file, replicates=args.replicates)
        fits = {
            name: bd.InfrequentShocks(COLUMNS[name], BOUNDS).fit(moments, seed=1) for name in args.columns
        }
    except (ValueError, OSError) as error:
        parser.exit(2, f"{error}\n")
    table = pd.concat({name: fit.summary()[["estimate", "se"]] for name, fit in fits.items()}, axis=1)
    table.loc["objective"] = {(name, "estimate"): fit.objective for name, fit in fits.items()}
    print(moments, table.to_string(float_format="{:.4f}".format, na_rep=""), sep="\n")
    for name, fit in fits.items():
        print(f"\n{name}:", *fit.problems, *fit.notes, sep="\n  ")
    if args.out:
        table.to_csv(args.out)


if __name__ == "__main__":
    main()
