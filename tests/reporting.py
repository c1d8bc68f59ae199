"""What the validation studies and the benchmarks share: a command line and Markdown tables."""

import importlib
import pkgutil
import sys

import pandas as pd


def show(title, rows):
    table = pd.DataFrame(rows)
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    print(f"\n### {title}\n")
    for line in lines:
        print(
            "| " + " | ".join(f"{x:.4g}" if isinstance(x, float) else str(x) for x in line) + " |"
        )
    sys.stdout.flush()


def main(package, prefix):
    """Run each function whose name starts with ``prefix``, or those that the arguments select.

    An argument is a module, such as ``ratio``, or ``module.function``. A function returns whether
    its targets were met.
    """
    wanted, verdicts = set(sys.argv[1:]), {}
    for info in pkgutil.iter_modules(importlib.import_module(package).__path__):
        if info.name.startswith("_"):
            continue
        for name, function in (
            vars(importlib.import_module(f"{package}.{info.name}")).copy().items()
        ):
            label = f"{info.name}.{name.removeprefix(prefix)}"
            if name.startswith(prefix) and (not wanted or wanted & {info.name, label}):
                verdicts[label] = bool(function())
    missed = [label for label, met in verdicts.items() if not met]
    print(
        f"\n{len(verdicts) - len(missed)} met their targets; missed: {', '.join(missed) or 'none'}"
    )
    sys.exit(bool(missed) or not verdicts)
