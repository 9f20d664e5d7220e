"""The canonical, RIP and HIP models side by side, as in Guvenen (2009), or Hoffmann's life-cycle model.

Without a file, the bundled NLSY panel is used. For example:

    python models/error_components.py psid.csv --y earnings --log --experience h --models rip hip
"""

import argparse

import pandas as pd

import bayesdyn as bd

NAMES = ["canonical", "rip", "hip", "lifecycle"]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", help="a long panel, one row for each person and period")
    for name, default in (("id", "id"), ("time", "year"), ("y", "y"), ("age", None)):
        parser.add_argument(f"--{name}", default=default, help=f"the column of {name}")
    parser.add_argument("--log", action="store_true", help="take the log of y")
    parser.add_argument("--experience", help="a column of potential experience; by default from age")
    parser.add_argument("--controls", help="the first stage; by default periods and a cubic in experience")
    parser.add_argument("--models", nargs="+", choices=NAMES, default=NAMES[:3])
    parser.add_argument("--method", choices=["md", "ml", "map"], default="md")
    parser.add_argument("--out", help="write the table to this CSV file")
    args = parser.parse_args()
    try:
        columns = {name: getattr(args, name) for name in ("id", "time", "y", "age", "log")}
        panel = bd.read_panel(args.file, **columns) if args.file else bd.datasets.nlsy()
        clock = args.experience or ("age" if panel.has_age else None)
        panel = panel.residualize(args.controls or "C(time)" + (f" + poly({clock}, 3)" if clock else ""))
        models = {name: getattr(bd.ErrorComponents, name)(experience=args.experience) for name in args.models}
        fits = {name: model.fit(panel, method=args.method, seed=1) for name, model in models.items()}
    except (ValueError, OSError) as error:
        parser.exit(2, f"{error}\n")
    table = pd.concat({name: fit.summary()[["estimate", "se"]] for name, fit in fits.items()}, axis=1)
    print(panel, table.to_string(float_format="{:.4g}".format, na_rep=""), sep="\n")
    for name, fit in fits.items():
        print(f"\n{name}:", *fit.problems, *fit.notes, sep="\n  ")
    if args.out:
        table.to_csv(args.out)


if __name__ == "__main__":
    main()
