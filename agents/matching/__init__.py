"""Learners of a smooth matching objective. The public names are in `stagewise.agents`."""

__all__: list[str] = []
