"""How much bias `bias_correction` removes, and the size and power of `information_test`.

Usage: python benchmarks/bias.py [--replications 2000] [--series 1000] [bias] [test]
"""

import argparse

import numpy as np
from common import hardware, print_table
from paper_tables import published

import inarjax as ij
from inarjax.families import as_family
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import prepare
from inarjax.models.model import Model

LENGTH = 100
# The paper's reproducible settings, then the first with gaps: (family, params, share missing).
BIASED = [
    ("dp", [0.3, 5, 0.5], 0),
    ("dp", [0.3, 5, 2], 0),
    ("gp", [0.3, 1, 0.5], 0),
    ("dp", [0.3, 5, 0.5], 0.3),
]
# (the true family, its parameters, the family that is tested)
TESTED = [
    ("poisson", [0.5, 1], "poisson"),
    ("poisson", [0.0, 1], "poisson"),
    ("gp", [0.3, 1, 0.3], "gp"),
    ("dp", [0.3, 2, 2], "dp"),
    ("gp", [0.3, 1, 0.3], "poisson"),
]


def scores_at(family, truth, x):
    model, rows = Model(as_family(family)), np.arange(len(x))
    likelihood = Prepared.of(model, prepare(ij.Panel(x), rows, model)[0])
    return likelihood(rows, np.tile(truth, (len(x), 1)).T).gradient.T


def mean_and_error(errors, scores):
    """The scores at the truth have mean 0, so regressing on them takes out most of the noise."""
    design = np.c_[np.ones(len(scores)), scores]
    coefficients, squares = np.linalg.lstsq(design, errors)[:2]
    return coefficients[0], np.sqrt(squares) / len(errors)


def bias_rows(family, truth, missing, replications, seed):
    rng = np.random.default_rng(seed)
    x = ij.simulate(family, truth, length=LENGTH, n_series=replications, seed=rng) * 1.0
    x[rng.random(x.shape) < missing] = np.nan
    fits = [ij.fit(x, family, bias_correction=on) for on in (False, True)]
    scores = scores_at(family, truth, x)
    means = [mean_and_error(fit.params - truth, scores) for fit in fits]
    limit = ij.asymptotic_bias(family, truth) / (LENGTH - 1)
    paper = {
        cell["parameter"]: cell["bias"]
        for cell in published()
        if (cell["family"], float(cell["phi"]), cell["T"], cell["method"])
        == (family, truth[2], str(LENGTH), "cml")
    }
    for at, name in enumerate(fits[0].param_names):
        errors = [fit.params[:, at] - truth[at] for fit in fits]
        covered = [
            np.mean((np.abs(error) < 1.96 * fit.bse[:, at])[fit.status == "ok"])
            for error, fit in zip(errors, fits, strict=True)
        ]
        yield [
            f"{family} {truth}" + f", {missing:.0%} missing" * bool(missing),
            name,
            *(["", ""] if missing else [paper[name], f"{limit[at]:.4f}"]),
            *(f"{mean[at]:.4f} ± {error[at]:.4f}" for mean, error in means),
            f"{1 - abs(means[1][0][at] / means[0][0][at]):.0%}",
            f"{np.mean(errors[1] ** 2) / np.mean(errors[0] ** 2):.2f}",
            " → ".join(f"{share:.1%}" for share in covered),
        ]


def rejection_row(law, truth, family, series, seed):
    x = ij.simulate(law, truth, length=LENGTH, n_series=series, seed=seed)
    pvalue = ij.information_test(x, family, seed=seed).pvalue
    pvalue = pvalue[~np.isnan(pvalue)]
    share = np.mean(pvalue <= 0.05)
    error = np.sqrt(share * (1 - share) / len(pvalue))
    return [f"{law} {truth}", family, f"{len(pvalue):,}", f"{share:.1%} ± {error:.1%}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=["bias", "test"])
    parser.add_argument("--replications", type=int, default=2000, help="for the bias")
    parser.add_argument("--series", type=int, default=1000, help="for the test")
    asked = parser.parse_args()
    print(f"{hardware()}\nEvery series has {LENGTH} periods.")
    if "bias" in asked.studies:
        header = ["Model", "Parameter", "Paper", "Formula", "Bias", "Corrected", "Removed"]
        studies = (bias_rows(*case, asked.replications, seed) for seed, case in enumerate(BIASED))
        rows = (row for study in studies for row in study)
        print_table([*header, "MSE ratio", "Wald coverage"], rows)
    if "test" in asked.studies:
        rows = (rejection_row(*case, asked.series, seed) for seed, case in enumerate(TESTED))
        print_table(["Truth", "Tested", "Series", "Rejected at 5%"], rows)


if __name__ == "__main__":
    main()
