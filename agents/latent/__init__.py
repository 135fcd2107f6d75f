"""Models of a hidden state. The public names are in `stagewise.agents`."""

__all__: list[str] = []
