"""The former names."""

from todkit.certifier.checker.proof.lyapunov_norm import lifted, reach

__all__ = ["lifted", "reach"]
