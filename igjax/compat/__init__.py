"""The IG and IGL families under the names that R's packages give them."""

from igjax.compat import copsupp, igcop

__all__ = ["copsupp", "igcop"]
