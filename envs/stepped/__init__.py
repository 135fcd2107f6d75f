"""Rollouts that really step a wrapped environment, where a batch would not give the same."""

__all__: list[str] = []
