"""The copulas. Import them from `igjax` itself."""
