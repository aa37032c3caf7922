"""From a specification to an estimate, by the method that it names."""

from tqdm import tqdm

from igjax.inference.likelihood import Estimate, Specification
from igjax.inference.methods._composite import by_composite_likelihood
from igjax.inference.methods._itau import by_kendalls_tau
from igjax.inference.methods._maximum_likelihood import maximise_likelihood
from igjax.inference.methods._sequential import tree_by_tree
from igjax.inference.methods._two_stage import in_two_stages


def estimate(spec: Specification, bar: tqdm | None = None) -> Estimate:
    if spec.method == "composite":
        return by_composite_likelihood(spec, bar)
    if spec.method == "itau":
        return by_kendalls_tau(spec)
    if spec.method == "sequential":
        return tree_by_tree(spec)
    if spec.method == "two-stage":
        return in_two_stages(spec, bar)
    return maximise_likelihood(spec, bar)[0]
