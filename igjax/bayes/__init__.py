"""Posteriors. Like `inference`, this knows the interface of a model, and no family."""

from igjax.bayes._in_models import sample_model
from igjax.bayes._posterior import posterior
from igjax.bayes._result import PosteriorResult
