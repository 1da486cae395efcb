"""Rerun Tables 3 and 4 of Bourguignon, Rodrigues and Santos-Neto, beside the printed cells.

Usage: python benchmarks/paper_tables.py [--replications 5000]
"""

import argparse
import csv
import time
from itertools import groupby
from pathlib import Path

import numpy as np
from common import hardware, print_table

import inarjax as ij

NOT_REPRODUCIBLE = """\
GP(1, -0.5) gives mass only to 0 and 1, and that mass is 0.974. Rescaled, it is a Bernoulli law,
which many pairs (mu, phi) give, so neither is identified and CML reports one pair of many. The
printed block cannot have come from that law. This is what a correct sampler gives."""


def published():
    with Path(__file__).with_name("paper_tables.csv").open() as file:
        return list(csv.DictReader(line for line in file if not line.startswith("#")))


def rerun(cells, replications, seed):
    """One setting's rows: our bias and MSE with their Monte Carlo errors, beside the paper's."""
    family, length = cells[0]["family"], int(cells[0]["T"])
    truth = {"alpha": 0.3, "mu": float(cells[0]["mu"]), "phi": float(cells[0]["phi"])}
    x = ij.simulate(family, list(truth.values()), length=length, n_series=replications, seed=seed)
    fits = {method: ij.fit(x, family, method=method).params for method in ("cls", "yw", "cml")}
    for cell in cells:
        errors = (
            fits[cell["method"]][:, list(truth).index(cell["parameter"])] - truth[cell["parameter"]]
        )
        errors, row = errors[np.isfinite(errors)], [length, cell["parameter"], cell["method"]]
        for values, name in ((errors, "bias"), (errors**2, "mse")):
            error = values.std() / np.sqrt(len(values))
            # The paper's cell has the error of 5,000 replications, and is rounded.
            apart = (values.mean() - float(cell[name])) / np.sqrt(
                error**2 + values.var() / 5000 + 1e-9
            )
            row += [f"{values.mean():.4f} ± {error:.4f}", cell[name], f"{apart:+.1f}"]
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=5000)
    replications, started = parser.parse_args().replications, time.perf_counter()
    print(hardware())
    print("z is the difference from the paper in units of both studies' Monte Carlo error.")
    blocks = groupby(published(), lambda cell: (cell["family"], cell["mu"], cell["phi"]))
    for number, ((family, mu, phi), block) in enumerate(blocks):
        print(f"\n## {family}: alpha = 0.3, mu = {mu}, phi = {phi}")
        if float(phi) < 0:
            print(f"\n{NOT_REPRODUCIBLE}")
        settings = groupby(block, lambda cell: int(cell["T"]))
        rows = [
            row
            for length, cells in settings
            for row in rerun(list(cells), replications, number * 1000 + length)
        ]
        print_table(["T", "Parameter", "Method", "Bias", "Paper", "z", "MSE", "Paper", "z"], rows)
        apart = np.abs([[float(row[5]), float(row[8])] for row in rows])
        print(
            f"\n{(apart < 3).sum()} of {apart.size} cells have |z| < 3; at most {apart.max():.1f}."
        )
    print(
        f"\n{replications:,} replications of 16 settings in {time.perf_counter() - started:.0f} s."
    )


if __name__ == "__main__":
    main()
