"""The former names."""

from todkit.certifier.checker.proof.equilibrium import equations, inverse

__all__ = ["equations", "inverse"]
