"""GMKI for many parameters and few runs: its sigma points are draws, and it remembers them."""

from .method import EnsembleGMKI

__all__ = ["EnsembleGMKI"]
