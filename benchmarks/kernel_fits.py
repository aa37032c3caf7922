"""Held-out log-likelihood of `Kernel` and of pyvinecopulib's TLL, on pairs of real data.

Each pair is a response of `quantile_forecasts.py` and a predictor, both with over 30 values.
"""

import numpy as np
import pyvinecopulib as peer
from quantile_forecasts import DATA, FOLDS, read

import igjax

CONTROLS = peer.FitControlsBicop(family_set=[peer.BicopFamily.tll])


def gain(x: np.ndarray) -> float:
    """Give how much higher igjax's mean log density is. Ties are broken at random for both."""
    u, total = igjax.pseudo_obs(x, ties="random"), 0.0
    folds = np.random.default_rng(0).permutation(len(u)) % FOLDS
    for held in (folds == k for k in range(FOLDS)):
        seen = igjax.pseudo_obs(u[~held])
        ours, theirs = (
            igjax.fit(igjax.Kernel, seen).model,
            peer.Bicop.from_data(seen, controls=CONTROLS),
        )
        total += np.sum(ours.log_prob(u[held]) - np.log(theirs.pdf(u[held])))
    return float(total) / len(u)


def main() -> None:
    gains = []
    for x, y, _ in map(read, DATA.strip().splitlines()):
        columns = (column for _, column in x.select_dtypes("number").items())
        pairs = (np.column_stack([y, own])[own.notna()] for own in columns if own.nunique() > 30)
        gains += [gain(pair) for pair in pairs if y.nunique() > 30]
    mean, error = np.mean(gains), np.std(gains) / np.sqrt(len(gains))
    print(
        f"{len(gains)} pairs: Kernel gains {mean:.4f} ± {error:.4f} a row, with a median of", end=""
    )
    print(f" {np.median(gains):.4f}, and wins on {np.mean(np.greater(gains, 0)):.0%}.")


if __name__ == "__main__":
    main()
