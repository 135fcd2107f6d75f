"""The joint learner. The public names are in `stagewise.agents`."""

__all__: list[str] = []
