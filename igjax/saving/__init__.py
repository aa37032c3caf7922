"""Models and fit results as JSON."""

from igjax.saving._files import load, save
