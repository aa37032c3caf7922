"""The Gaussian and Student copulas."""

from igjax.copulas.elliptical._gaussian import Gaussian
from igjax.copulas.elliptical._quantiles import StudentScores
from igjax.copulas.elliptical._student import StudentT
from igjax.copulas.elliptical._student_likelihood import student_constant
