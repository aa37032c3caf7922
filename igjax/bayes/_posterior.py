"""Sampling the posterior of any model that `fit` takes."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
from numpyro.distributions import Distribution

from igjax._jax import PyTree, in_host_settings
from igjax.bayes._chains import AIMS, Sampler
from igjax.bayes._diagnostics import MOST_DIVERGENT
from igjax.bayes._report import result_from
from igjax.bayes._result import PosteriorResult
from igjax.bayes._target import Target
from igjax.core import Parametric
from igjax.inference import FitResult, check_seed, progress_bar, specify_fit
from igjax.inference.data import automatic_layout, read_data
from igjax.inference.likelihood import (
    Fixed,
)


def posterior(
    model: type[Parametric] | Parametric | Callable[[PyTree], Parametric],
    data: npt.ArrayLike,
    *,
    priors: Mapping[str, Distribution] | None = None,
    init: PyTree = None,
    fixed: Fixed = None,
    weights: npt.ArrayLike | None = None,
    ranks: bool = False,
    ties: Literal["average", "interval"] = "average",
    serial: bool = False,
    clusters: npt.ArrayLike | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    target_accept: float | None = None,
    progress: bool = True,
) -> PosteriorResult:
    """Sample the posterior of a model's parameters by NUTS, in float64 where the device has it.

    Args:
        model: As for `fit`: a class, an instance, or a function from parameters to a model.
        data: As for `fit`.
        priors: NumPyro distributions, by the names that `fit` gives the parameters. The others get
            default priors, which the result prints.
        init: As for `fit`. The default priors of a function's parameters are centred there.
        fixed: As for `fit`.
        weights: How many times each row counts. Their sum is the sample size.
        ranks: Replace each column by its ranks, and widen the posterior to allow for that.
        ties: As for `fit`.
        serial: The rows are a time series. The posterior is widened to allow for its memory.
        clusters: The same for groups of rows, as for `fit`.
        draws: The draws that each chain keeps.
        warmup: The steps before those, in which the sampler is tuned.
        chains: How many. They share the cores, and all devices.
        seed: The same seed gives the same draws.
        target_accept: The acceptance rate to which the step size is tuned. By default it is 0.85,
            or 0.95 if the warm-up diverges. If the draws still do, they are made again at 0.99.
        progress: Show a progress line on a terminal.

    Returns:
        The result. Look at `converged` and `message`: chains that fail do not raise.

    Raises:
        ValueError: On bad input, before any sampling.
    """
    _check_settings(draws, warmup, chains, target_accept)
    check_seed(seed)
    if isinstance(model, FitResult):
        raise ValueError("posterior takes a model, as fit does. Pass result.model, and the data.")
    with in_host_settings(), automatic_layout(data):
        options: dict[str, Any] = {"init": init, "fixed": fixed, "weights": weights, "ties": ties}
        spec = specify_fit(
            model, read_data(data), ranks=ranks, serial=serial, clusters=clusters, **options
        )
        spec.problem.refuse_self_estimation("posterior")
        if spec.method == "composite":
            raise ValueError(
                f"posterior needs the full likelihood, which for {spec.problem.example._label()} "
                f"of {spec.problem.example.dim} columns is too slow. Use fit and bootstrap."
            )
        spec = spec._replace(data=spec.data.on_host())
        target = Target(spec, priors)
        with progress_bar("posterior", progress, chains * (warmup + draws)) as bar:
            target.prepare()
            sampler = Sampler(target.nuts, target.density, target.modes, chains, seed)
            sampler.warm_up(warmup, bar, target_accept)
            run, notices = sampler.run(draws, bar), []
            if target_accept is None and warmup and run.steps.diverged.mean() > MOST_DIVERGENT:
                notices.append(
                    f"At first {run.steps.diverged.sum():,.0f} steps diverged, so the draws were "
                    f"made again with target_accept={AIMS[2]}."
                )
                bar.total += chains * (warmup // 2 + draws)
                sampler.warm_up(warmup // 2, bar, AIMS[2])
                run = sampler.run(draws, bar)
        return result_from(target, run, warmup, sampler.aim, notices)


def _check_settings(draws: int, warmup: int, chains: int, aim: float | None) -> None:
    for name, value, least in (("draws", draws, 1), ("warmup", warmup, 0), ("chains", chains, 1)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} = {value!r} is out of range. Use an integer from {least}.")
    if aim is not None and not (isinstance(aim, float | np.floating) and 0 < aim < 1):
        raise ValueError(f"target_accept = {aim!r} is out of range. Use a value in (0, 1).")
