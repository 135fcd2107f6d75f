"""What the agents share when actions are doses. The public names are in `stagewise.agents`."""

__all__: list[str] = []
