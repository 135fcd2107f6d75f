"""Learned policies and their file format. The public names are in `stagewise.agents`."""

__all__: list[str] = []
