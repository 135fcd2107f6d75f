"""Learners built on trees or tables. The public names are in `stagewise.agents`."""

__all__: list[str] = []
