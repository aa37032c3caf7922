"""Choosing the links of a factor copula.

Each link is chosen as a pair, with a stand-in for its factor, and then all are fitted together.
With few columns that stand-in is poor. The links are then chosen again, on draws of the factors
given each row, for as long as the criterion improves.
"""

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
from scipy.special import chdtrc, expit, logit, ndtri

from igjax._jax import in_host_settings
from igjax._sampling import middles
from igjax.copulas import Copula, Independence, Orientation
from igjax.copulas.factor import (
    MOST_COLUMNS,
    Factor,
    check_identified,
    column_terms,
    group_codes,
    proxies,
    read_groups,
)
from igjax.copulas.vine.terms import PairFamily, cell_logits
from igjax.inference import FitResult, progress_bar, result_of, specify_fit
from igjax.inference.data import Observations, read_table, weighted_pseudo_obs
from igjax.inference.likelihood import FIRST, InLinks, Specification
from igjax.inference.methods import Maximiser, covariances, described, estimate
from igjax.selection._candidates import check_rotate
from igjax.selection._select import Penalty, penalty_of
from igjax.selection._vine_pairs import Choice, PairChooser

# With this many columns to a factor, its stand-in is close enough to choose by.
_MANY_COLUMNS, _MOST_ROUNDS = 30, 4
# No link is chosen unless a test at this level finds correlations.
_LEVEL = 0.01
# Each row gets so many draws of its factors that there are about this many in all, up to a limit.
_DRAWS, _MOST_DRAWS_A_ROW = 4000, 16


def learn_factor(
    data: npt.ArrayLike,
    candidates: Sequence[type[Copula] | Copula] | Literal["vine", "extreme", "all"] | None = None,
    *,
    groups: Iterable[Hashable] | None = None,
    ranks: bool = True,
    criterion: Literal["aic", "bic"] = "aic",
    ties: Literal["average", "interval"] = "average",
    serial: bool = False,
    clusters: npt.ArrayLike | None = None,
    weights: npt.ArrayLike | None = None,
    stderr: bool = True,
    rotate: bool = True,
    progress: bool = True,
) -> FitResult:
    """Choose a family and an orientation for each link of a `Factor`, and fit them all together.

    Each factor rises with most of its columns: its loadings have a positive sum. The standard
    errors allow for the ranks. They and the AIC take the families as given. If a test finds no
    correlation at the 1% level, every link is independence.

    Args:
        data: As for `fit`, with 3 to 2,000 columns.
        candidates: As for `learn_vine`, and with the same default but for Tawn.
        groups: For each column the label of its group, or None; or a dict of those by the columns'
            labels. Each group gets a second factor, and needs three columns.
        ranks: As for `fit`, but on by default.
        criterion: `"aic"` or `"bic"`.
        ties: As for `fit`. Use `"interval"` for discrete columns.
        serial: As for `fit`. It bears on the standard errors, and not on the choices.
        clusters: Likewise.
        weights: How many times each row counts.
        stderr: As for `fit`.
        rotate: As for `learn_vine`.
        progress: Show a progress line on a terminal.

    Returns:
        The result of `fit`, whose `model` is the factor copula.
    """
    penalty, table = penalty_of(criterion), read_table(data)
    if (dim := table.values.shape[1]) > MOST_COLUMNS:
        raise ValueError(
            f"learn_factor takes up to {MOST_COLUMNS:,} columns, with one observation a row; "
            f"received data of shape {table.values.shape}."
        )
    table.check_orientation()
    table.refuse(
        np.isnan(table.values) & (table.weights(weights) > 0)[:, None],
        "NaN or missing values",
        "Learn the links on the complete rows. Then fit them to all rows, with "
        "fit(Censored(result.model, missing=np.isnan(data)), data, ranks=True).",
    )
    labels = read_groups(
        "learn_factor", _by_position(groups, table.frame.columns or range(dim)), dim
    )
    labels = labels if labels and {*labels} != {None} else None
    check_identified(dim, labels, table.labels)
    with in_host_settings(), progress_bar("learn_factor", progress) as bar:
        specify = functools.partial(specify_fit, weights=weights, ranks=ranks, ties=ties, shared={})
        specify = functools.partial(specify, serial=serial, clusters=clusters)
        observed = specify(Independence(dim), table).data.on_host()
        if (chance := _chance_of_noise(observed)) > _LEVEL:
            return _without_factor(specify(Factor([Independence()] * dim), table), chance)
        chooser = PairChooser.of(candidates, check_rotate(rotate, None), observed.effective_rows)
        if candidates is None:  # Given a latent column, it can put a narrow ridge on any row.
            del chooser.named["Tawn"]
        rounds = _Rounds(observed, chooser, penalty, labels)
        factor, best = rounds.first(), None
        for _ in range(1 if rounds.has_many_columns else _MOST_ROUNDS):
            held = [name for name, refusal in factor._fit_hints().held().items() if refusal]
            spec = specify(factor, table, fixed=held, guess=False)._replace(stderr=bool(stderr))
            maximiser = Maximiser(spec.within_reach(from_any_start=True), bar)
            found, size = maximiser.maxima(FIRST), len(spec.problem.space.coordinates)
            cost = (
                not found.converged[0],
                penalty(size, observed.total) - 2 * observed.total * found.value[0],
            )
            if best is not None and cost >= best[0]:
                break
            best = cost, maximiser, found
            if rounds.has_many_columns or (better := rounds.next(maximiser, found.x[0])) is None:
                break
            factor = better
        assert best is not None
        _, maximiser, found = best
        spec, objective = maximiser.spec, maximiser.objective
        x_cov = covariances(spec, objective, FIRST, found)[0]
        return result_of(spec, described(spec, objective, found, x_cov, maximiser.steps[0]))


def _chance_of_noise(data: Observations) -> float:
    """Test the correlations of the normal scores together, by the sum of their squares."""
    counted = data.weights > 0
    corr = np.cov(ndtri(data.values[counted]).T, aweights=data.weights[counted])
    corr /= np.sqrt(np.outer(corr.diagonal(), corr.diagonal()))
    squares = corr[np.triu_indices(len(corr), 1)] ** 2
    return float(chdtrc(len(squares), (data.effective_rows - 1) * squares.sum()))


def _without_factor(spec: Specification, chance: float) -> FitResult:
    notice = (
        f"The correlations show no factor (p = {chance:.2g}), so every link is independence. Links "
        "that were chosen on such data would follow their noise. To try some anyway, use fit."
    )
    return result_of(spec, estimate(spec)._replace(notices=(notice,)))


def _by_position(groups: Any, columns: Sequence[Hashable]) -> Any:
    if not hasattr(groups, "keys"):
        return groups
    if unknown := [name for name in groups.keys() if name not in columns]:  # noqa: SIM118
        raise ValueError(
            f"learn_factor: groups names {unknown[0]!r}, which is not a column. Map each column's "
            "label to its group, or pass a list with a group for each column."
        )
    return [groups.get(name) for name in columns]


class _Rounds:
    """The choices of links. Cells and factors are logits, with the rows on the last axis."""

    def __init__(
        self, data: Observations, chooser: PairChooser, penalty: Penalty, groups: Any
    ) -> None:
        self.chooser, self.penalty, self.groups = chooser, penalty, groups
        self.weights, self.z = data.weights, cell_logits(data.cells())
        self.codes = group_codes(groups) if groups else ()
        self.grouped = [j for j, group in enumerate(groups or ()) if group is not None]
        self.has_many_columns = len(self.z) >= _MANY_COLUMNS
        self.draws = int(np.clip(_DRAWS // len(self.weights), 2, _MOST_DRAWS_A_ROW))

    def first(self) -> Factor:
        """Choose on the stand-ins. Those of a few tied columns get noise, or would be a column."""
        rows, rng = np.flatnonzero(self.weights > 0), np.random.default_rng(0)
        is_noisy = self.z.shape[1] > 1 and not self.has_many_columns
        count, factors = self.draws if is_noisy else 1, []
        found = proxies(expit(middles(self.z.swapaxes(0, 1)).T)[rows], self.codes)
        rows, weights = rows.repeat(count), self.weights[rows].repeat(count) / count
        for (z, loadings), codes in zip(found, ([0] * len(self.z), list(self.codes)), strict=False):
            odds = np.bincount(codes, loadings**2 / (1 - loadings**2))
            noise = rng.normal(size=(len(rows), len(odds))) * is_noisy
            v = z.repeat(count, 0) + (noise / np.sqrt(odds + 1e-9))[:, codes]
            factors.append(logit(weighted_pseudo_obs(v, np.ones(len(v)))).T)
        return self._chosen(factors, self.z[..., rows], weights, None)

    def next(self, maximiser: Maximiser, x: np.ndarray) -> Factor | None:
        """Choose again, or give None if no link would change its family."""
        objective, old = maximiser.objective, maximiser.spec.problem.model(x)
        assert isinstance(objective, InLinks)
        count, rng, blocks = self.draws, np.random.default_rng(0), objective.nodes(x)
        rows = np.concatenate([nodes.rows.repeat(count) for nodes in blocks])
        kept = self.weights[rows] > 0
        draws = zip(*(nodes.draws(count, rng) for nodes in blocks), strict=True)
        factors = [
            np.hstack(own)[list(codes)][:, kept]
            for own, codes in zip(draws, old._codes, strict=True)
        ]
        new = self._chosen(factors, self.z[..., rows[kept]], self.weights[rows[kept]] / count, old)
        names = ([link._label() for _, link in own._named()] for own in (old, new))
        return None if next(names) == next(names) else new

    def _chosen(
        self, factors: list[np.ndarray], z: np.ndarray, weights: np.ndarray, old: Factor | None
    ) -> Factor:
        def choose(v: np.ndarray, z: np.ndarray, rivals: Any, columns: Any) -> list[Copula]:
            pairs = [np.concatenate([v[[j] * z.shape[1]], z[j]]) for j in columns]
            rivals = rivals and [
                _as_rival(rivals[j], x, weights) for j, x in zip(columns, pairs, strict=True)
            ]
            return [
                choice.pair for choice in self.chooser.choose(pairs, weights, self.penalty, rivals)
            ]

        links = choose(factors[0], z, old and old.links, range(len(z)))
        if not self.groups:
            return Factor(links)
        exact = [None if len(own) == 1 else own[0] == own[1] for own in z]
        z = np.array(
            [column_terms(*own, True)[1] for own in zip(links, factors[0], z, exact, strict=True)]
        )
        inner = dict(
            zip(
                self.grouped,
                choose(factors[1], z, old and old.group_links, self.grouped),
                strict=True,
            )
        )
        return Factor(links, self.groups, [inner.get(j, Independence()) for j in range(len(z))])


def _as_rival(link: Copula, z: np.ndarray, weights: np.ndarray) -> Choice:
    if type(link) is Independence:
        return Choice(link)
    family, x = PairFamily.with_x(link)
    return Choice(link, float(weights @ family.terms(x, z, Orientation.of(link))[0]), len(x))
