"""Agents that plan in a model fitted to the log. The public names are in `stagewise.agents`."""

__all__: list[str] = []
