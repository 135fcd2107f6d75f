"""Offline and online deep RL baselines. The public names are in `stagewise.agents`."""

__all__: list[str] = []
