"""The agent that chooses among the others. The public names are in `stagewise.agents`."""

__all__: list[str] = []
