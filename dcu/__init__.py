"""An open data concentrator. The public Python API is `dcu.api`; everything else may change."""

__version__ = "0.1.0"
