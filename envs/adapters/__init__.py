"""Gymnasium and SB3 environments. The public names are in `stagewise.envs`."""

__all__: list[str] = []
