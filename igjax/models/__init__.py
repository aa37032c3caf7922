"""Whole models: a copula with margins, censoring and missing cells."""

from igjax.models._censored import Censored
from igjax.models._intervals import InIntervals, Narrow, by_route
from igjax.models._joint import Joint
from igjax.models._likelihood import midpoint_notice
from igjax.models._periods import return_period
