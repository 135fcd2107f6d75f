"""Learners built on trees. The public names are in `stagewise.agents`."""

__all__: list[str] = []
