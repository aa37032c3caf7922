"""Models and fit results as JSON."""

# A class enters the registry when it is imported, and a file may name any of them.
import igjax.copulas.hierarchical
import igjax.copulas.liouville.families
from igjax.saving._files import load, save
