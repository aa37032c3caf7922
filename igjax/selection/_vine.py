"""Learning a vine from data, one tree at a time.

Dißmann, Brechmann, Czado and Kurowicka (2013), Computational Statistics and Data Analysis 59,
52–69. The criterion mBICV is that of Nagler, Bumann and Czado (2019), Journal of Multivariate
Analysis 172, 180–192.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import numpy.typing as npt
from tqdm import tqdm

from igjax._jax import in_host_settings, tuning
from igjax._programs import map_in_threads
from igjax._sampling import middles
from igjax.copulas import Copula, Independence, Orientation
from igjax.copulas.vine import Vine
from igjax.copulas.vine.structure import MOST_COLUMNS, Edge, read_edges, with_left_out
from igjax.copulas.vine.terms import PairFamily, cell_logits
from igjax.core import ColumnLabels, Columns, find_columns
from igjax.inference import FitResult, progress_bar, result_of, specify_fit
from igjax.inference.data import Observations, Table, read_table
from igjax.inference.methods import sequential_estimate
from igjax.selection._candidates import check_rotate
from igjax.selection._select import penalty_of
from igjax.selection._strength import Strength, follow_each_other, strength_of
from igjax.selection._vine_pairs import Choice, PairChooser
from igjax.selection._vine_trees import path, possible_edges, spanning_tree, star

# For mBICV, an edge of tree t has dependence with this prior probability to the power t.
_PRIOR = 0.9
# An edge that gaps have left with fewer rows than this is independence.
_FEWEST_ROWS = 10
_CRITERIA = "aic", "bic", "mbicv"


def learn_vine(
    data: npt.ArrayLike,
    candidates: Sequence[type[Copula] | Copula] | Literal["vine", "extreme", "all"] | None = None,
    *,
    ranks: bool = True,
    criterion: Literal["aic", "bic", "mbicv"] = "aic",
    trees: int | Literal["auto"] | None = None,
    threshold: float = 0.0,
    tree_criterion: Literal["tau", "maximal"] | Callable[..., float] = "tau",
    structure: Literal["R", "C", "D"] | Vine | Sequence[Columns] = "R",
    given: Iterable[Hashable] = (),
    ties: Literal["average", "interval"] = "average",
    missing: Literal["raise", "pairwise"] = "raise",
    serial: bool = False,
    clusters: npt.ArrayLike | None = None,
    weights: npt.ArrayLike | None = None,
    stderr: bool = True,
    rotate: bool = True,
    progress: bool = True,
) -> FitResult:
    """Choose the trees of a `Vine` by their dependence, and a family and orientation for each edge.

    The standard errors allow for the ranks and for the earlier trees. They and the AIC take the
    structure and the families as given. As in `compare`, a pair that may rest on an empty corner
    or a narrow ridge is ranked lower, since chance makes both and they forecast badly.

    Args:
        data: As for `fit`, with up to 500 columns.
        candidates: A list of classes or instances, or the name of one of `compare`. By default:
            Independence, Gaussian, StudentT, Frank, Clayton, Gumbel, Joe, BB1, BB6, BB7, BB8, Tawn,
            IG and IGL.
        ranks: As for `fit`, but on by default.
        criterion: `"aic"`, `"bic"`, or `"mbicv"`, which favours independence more in each tree.
        trees: How many trees to fit; all by default. `"auto"` stops before the first tree that
            does not improve mBICV.
        threshold: An edge is independence if its strength is below this.
        tree_criterion: The strength of an edge. `"tau"` is the size of Kendall's tau. `"maximal"`
            is the maximal correlation, which also sees dependence that rises and falls, or that
            is only in the spread: use it with `Kernel`. Or a function `f(u, v)` of two vectors in
            (0, 1), whose size counts. It also gets `weights=` if you give any.
        structure: `"R"` for any regular vine, `"C"` for stars, or `"D"` for paths. Or a `Vine` or
            a list of edges, for which only the families are chosen.
        given: The labels or positions of columns that you will want to condition on together.
        ties: As for `fit`. Use `"interval"` for discrete columns.
        missing: With `"pairwise"`, each edge uses the rows that have all that it needs. That is
            sound if cells are missing completely at random. By default NaN is refused.
        serial: As for `fit`. It bears on the standard errors, and not on the choices.
        clusters: Likewise.
        weights: How many times each row counts.
        stderr: As for `fit`.
        rotate: Try each candidate in every orientation that has the sign of an edge's dependence.
            Otherwise each keeps the orientation in which you list it.
        progress: Show a progress line on a terminal.

    Returns:
        The result of `fit` with `method="sequential"`, whose `model` is the vine.
    """
    if criterion not in _CRITERIA:
        raise ValueError(f'criterion = {criterion!r} is unknown. Use "aic", "bic" or "mbicv".')
    if not (
        trees in (None, "auto")
        or (isinstance(trees, int | np.integer) and not isinstance(trees, bool) and trees >= 0)
    ):
        raise ValueError(f'trees = {trees!r} is out of range. Use a whole number, "auto" or None.')
    if not (isinstance(threshold, int | float | np.number) and 0 <= threshold <= 1):
        raise ValueError(f"threshold = {threshold!r} is out of range. Use a number from 0 to 1.")
    strength, table = strength_of(tree_criterion, weights is not None), read_table(data)
    rows, dim = table.values.shape
    if not 2 <= dim <= MOST_COLUMNS:
        raise ValueError(
            f"learn_vine needs from 2 to {MOST_COLUMNS} columns, with one observation a row; "
            f"received data of shape {(rows, dim)}."
        )
    table.check_orientation()
    gaps = _has_gaps(table, missing, weights)
    labels = None if table.frame.columns is None else tuple(table.frame.columns)
    first = find_columns(given, labels, dim, "learn_vine: given")
    shape = _Shape.of(structure, dim, first, labels)
    count = dim - 1 if trees is None or trees == "auto" else min(trees, dim - 1)
    edges = sum(range(dim - count, dim))
    with in_host_settings(), progress_bar("learn_vine", progress, edges) as bar:
        specify = functools.partial(specify_fit, weights=weights, ranks=ranks, ties=ties, shared={})
        specify = functools.partial(specify, serial=serial, clusters=clusters, gaps=gaps)
        observed = specify(Independence(dim), table).data
        chooser = PairChooser.of(candidates, check_rotate(rotate, None), observed.effective_rows)
        search = _Search(observed, chooser, criterion, strength, float(threshold), table.labels)
        chosen = search.run(shape, count, trees == "auto", bar)
        pairs, rest = {key: c.pair for key, c in chosen.items()}, sorted({*range(dim)} - {*first})
        nearest = Vine(pairs, dim)._structure.chains((), (*first, *rest))
        vine = Vine(pairs, dim, [chain.column for chain in nearest or ()])
        # The other held parameters need no naming, which for hundreds of kernels would be slow.
        held = [name for name, refusal in vine._fit_hints().held().items() if refusal]
        spec = specify(vine, table, method="sequential", fixed=held)._replace(stderr=bool(stderr))
        with np.errstate(divide="ignore"):
            x = spec.problem.space.vector({}, inside=0)
        _, logliks, dofs, steps = zip(Choice(vine), *chosen.values(), strict=True)
        found = sequential_estimate(spec, x, sum(logliks), sum(steps))
        found = found._replace(dof=None if sum(dofs) == len(x) else sum(dofs))
        return result_of(spec, found._replace(notices=(search.notice(),) if gaps else ()))


def _has_gaps(table: Table, missing: str, weights: npt.ArrayLike | None) -> bool:
    if missing not in ("raise", "pairwise"):
        raise ValueError(f'missing = {missing!r} is unknown. Use "raise" or "pairwise".')
    gaps = np.isnan(table.values) & (table.weights(weights) > 0)[:, None]
    if missing == "raise":
        remedy = 'Pass missing="pairwise", or drop or fill those rows yourself; none is dropped.'
        table.refuse(gaps, "NaN, missing or infinite values", remedy)
    return bool(gaps.any())


class _Shape(NamedTuple):
    """What is asked of the trees."""

    kind: str
    first: frozenset[int]
    """The columns that must be a vine of their own."""
    fixed: Sequence[Edge] = ()
    """The edges of a given structure, with those that it left out below them."""
    listed: frozenset[Edge] = frozenset()

    @classmethod
    def of(cls, structure: Any, dim: int, first: Columns, labels: ColumnLabels) -> "_Shape":
        if isinstance(structure, str) and structure.upper() in ("R", "C", "D"):
            return cls(structure.upper(), frozenset(first))
        if not isinstance(structure, Vine | list | tuple):
            raise ValueError(
                f'structure = {structure!r} is unknown. Use "R", "C" or "D", a Vine, or a list of '
                "edges such as [(0, 1), (1, 2), (0, 2, 1)]."
            )
        if isinstance(structure, Vine) and structure.dim != dim:
            raise ValueError(
                f"The structure has {structure.dim} columns, and the data {dim}. Select its own."
            )
        if first:
            raise ValueError("given chooses a structure, so it cannot go with one. Leave one out.")
        # The edges of a Vine are positions, whatever the labels are.
        listed, labels = (
            (structure.pairs, None) if isinstance(structure, Vine) else (structure, labels)
        )
        owner = "learn_vine: structure"
        keys = read_edges((find_columns(key, labels, dim, owner) for key in listed), dim)[0]
        return cls("given", frozenset(), with_left_out(keys), frozenset(map(Edge.of, keys)))

    def tree(
        self, number: int, below: list[Edge], dim: int, strength: Callable[[Edge], float]
    ) -> list[Edge]:
        if self.kind == "given":
            return [edge for edge in self.fixed if edge.tree == number]
        strengths = {edge: strength(edge) for edge in possible_edges(below, dim)}
        # The bonus outweighs all the strengths of a tree.
        bonus = dim * max(1, *strengths.values())
        strengths = {e: own + bonus * (e.covered <= self.first) for e, own in strengths.items()}
        choose = (
            star if self.kind == "C" else path if (self.kind, number) == ("D", 1) else spanning_tree
        )
        return sorted(choose(strengths))


class _Search:
    """It holds the conditional cdfs that the last tree gave, by column and by what is given."""

    def __init__(
        self,
        data: Observations,
        chooser: PairChooser,
        criterion: str,
        strength: Strength,
        threshold: float,
        names: list[str],
    ) -> None:
        self.chooser, self.criterion = chooser, criterion
        self.strength, self.threshold = strength, threshold
        self.weights, self.total, self.names = data.weights[data.weights > 0], data.total, names
        columns = cell_logits(data.cells()[data.weights > 0])
        self.cdfs = {(j, frozenset[int]()): z for j, z in enumerate(columns)}
        self.rows, self.short = dict[Edge, float](), 0

    def run(self, shape: _Shape, count: int, may_stop: bool, bar: tqdm) -> dict[Columns, Choice]:
        pairs: dict[Columns, Choice] = {}
        edges: list[Edge] = []
        for tree in range(1, count + 1):
            strength = functools.cache(self._strength)
            edges = shape.tree(tree, edges, len(self.names), strength)
            wanted = [e for e in edges if shape.kind != "given" or e in shape.listed]
            wanted = [
                e
                for e in wanted
                if (tree > 1 and not self.threshold) or strength(e) >= self.threshold
            ]
            wanted = list(filter(self._has_enough_rows, wanted))
            penalty = functools.partial(_penalty, self.criterion, tree)
            found = self.chooser.choose(list(map(self._values, wanted)), self.weights, penalty)
            cost = functools.partial(_penalty, "mbicv", tree, rows=self.total)
            if may_stop and sum(cost(c.dof) - cost(0) - 2 * c.loglik for c in found) >= 0:
                break
            chosen = dict.fromkeys(edges, Choice(Independence())) | dict(
                zip(wanted, found, strict=True)
            )
            pairs |= {edge.key: choice for edge, choice in chosen.items()}
            self._pass_on(chosen)
            bar.update(len(edges))
        return pairs

    def _values(self, edge: Edge) -> np.ndarray:
        return np.concatenate([self.cdfs[j, edge.given] for j in edge[:2]])

    def _seen(self, edge: Edge) -> Any:
        return ~np.isnan([self.cdfs[j, edge.given][0] for j in edge[:2]]).any(0)

    def _has_enough_rows(self, edge: Edge) -> bool:
        seen = self._seen(edge)
        self.rows[edge] = self.weights[seen].sum()
        if seen.all():
            return True
        varies = all(len(np.unique(self.cdfs[j, edge.given][-1, seen])) > 1 for j in edge[:2])
        self.short += not (is_enough := varies and seen.sum() >= _FEWEST_ROWS)
        return is_enough

    def notice(self) -> str:
        least, most = (f(self.rows.values(), default=0) for f in (min, max))
        short = f" {self.short} of the edges had too few, and are independence." * bool(self.short)
        return (
            f"Cells are missing, so each edge has its own rows: from {least:.10g} to {most:.10g} "
            f"of {self.total:.10g}.{short} The log-likelihood is the sum of the edges' own, so "
            "compare it only with that of a fit to the same cells."
        )

    def _pass_on(self, chosen: dict[Edge, Choice]) -> None:
        def h_functions(edge: Edge, choice: Choice) -> list[np.ndarray]:
            z = self._values(edge)
            if type(choice.pair) is not Independence:
                family, x = PairFamily.with_x(choice.pair)
                z = family.terms(x, z, Orientation.of(choice.pair))[1:]
            return np.split(z, 2)

        is_brief = len(self.weights) < tuning.VINE_BLOCK_ROWS
        found = map_in_threads(h_functions, chosen, chosen.values(), in_turns=is_brief)
        self.cdfs = {}
        for edge, both in zip(chosen, found, strict=True):
            self.cdfs.update(zip(zip(edge[:2], edge.nodes[::-1], strict=True), both, strict=True))

    def _strength(self, edge: Edge) -> float:
        seen = self._seen(edge)
        if seen.sum() < min(_FEWEST_ROWS, len(seen)):
            return 0.0
        rows = slice(None) if seen.all() else seen
        ends = (self.cdfs[j, edge.given][:, rows] for j in edge[:2])
        first, second = (middles(z) for z in ends)
        if edge.tree == 1 and follow_each_other(first, second):
            raise ValueError(
                f"In the data, {self.names[edge.first]} and {self.names[edge.second]} follow from "
                "each other, so no copula of them has a density. Remove one, or give more rows."
            )
        return self.strength(first, second, self.weights[rows])


def _penalty(criterion: str, tree: int, dof: Any, rows: Any) -> Any:
    if criterion != "mbicv":
        return penalty_of(criterion)(dof, rows)
    log_prior = np.where(dof, tree * math.log(_PRIOR), math.log1p(-(_PRIOR**tree)))
    return dof * np.log(rows) - 2 * log_prior
