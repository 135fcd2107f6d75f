"""Benchmark offline policy learners on dynamic treatment regimes with known ground truth.

Import what you need from the subpackages: `envs`, `offline_data`, `agents`, `evaluation`, `core`.
"""

__all__ = ["__version__"]

__version__ = "0.8.0"
