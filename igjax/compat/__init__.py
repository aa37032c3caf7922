"""Working with other libraries: R's names for IG and IGL, and the files of vinecopulib."""

from igjax.compat import copsupp, igcop, vinecopulib

__all__ = ["copsupp", "igcop", "vinecopulib"]
