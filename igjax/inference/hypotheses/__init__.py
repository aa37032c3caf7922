"""Tests of independence, of exchangeability, and between two fitted models."""

from igjax.inference.hypotheses._exchangeability import exchangeability_test
from igjax.inference.hypotheses._independence import independence_test
from igjax.inference.hypotheses._outcome import HypothesisResult
from igjax.inference.hypotheses._vuong import vuong_test
