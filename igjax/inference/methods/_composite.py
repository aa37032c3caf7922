"""Estimation by a composite likelihood of pairs, with the other parameters from moments.

The moments depend a little on the estimate, as Student's scores do on ν, so the two steps take
turns. The errors are a sandwich, since the sum over pairs is no true likelihood (Varin, Reid and
Firth, 2011, Statistica Sinica 21, 5–42).
"""

import numpy as np
from tqdm import tqdm

from igjax.core import Values
from igjax.inference.likelihood import Estimate, Specification, unknown_covariance
from igjax.inference.methods._maximum_likelihood import maximise_likelihood

_MOST_ROUNDS = 6
# The turns end when no estimate from the moments changes by more than this.
_SETTLED = 1e-3
_NOTICE = (
    "The estimate maximises a composite likelihood of pairs of columns. loglik is the full one "
    "there, which can be far below its own maximum, and even below that of a static copula. So AIC "
    "and BIC can rank this model too low."
)


def by_composite_likelihood(spec: Specification, bar: tqdm | None) -> Estimate:
    problem, data = spec.problem, spec.data.on_host()
    form_of = problem.example._fit_hints().closed_forms.sequence
    if form_of is None or problem.given is None:
        raise ValueError(
            'method="composite" takes a DCC, and no other model or function. Use method="ml".'
        )
    space, form = problem.space, form_of(data.values, np.asarray(data.shares()), True)

    def matched(x: np.ndarray) -> Values:
        free = {slot.name for slot in space.slots if slot.free}
        return {name: own for name, own in form.moments(space.params(x)).items() if name in free}

    x, steps = problem.starts[0][0].copy(), 0
    moments = matched(x)
    own = np.array([slot.name not in moments for _, slot in space.coordinates], bool)
    for _ in range(_MOST_ROUNDS):
        x[~own] = space.vector(moments)[~own]
        part = spec._replace(problem=problem.restricted(own, x), data=data)
        found, _ = maximise_likelihood(part, bar)
        x[own], steps, before = found.x, steps + found.steps, moments
        problem, moments = problem._replace(starts=[[x.copy()]]), matched(x)
        if not found.converged or all(
            np.allclose(moments[n], before[n], 0, _SETTLED) for n in before
        ):
            break
    else:
        found = found._replace(converged=False, message="Not converged: the moments do not settle.")

    x_cov = unknown_covariance(len(x))
    if not np.isnan(found.x_cov).all():
        x_cov = x_cov.copy()
        x_cov[np.ix_(own, own)] = found.x_cov
    logs = np.asarray(problem.model(x).log_prob(data.values))
    said = "".join(
        f" {n} is from moments, and has no standard errors: use bootstrap." for n in moments
    )
    loglik = float(data.weights @ np.where(data.weights > 0, logs, 0))
    found = found._replace(message=found.message + said, notices=(_NOTICE, *found.notices))
    return found._replace(x=x, x_cov=x_cov, loglik=loglik, steps=steps)
