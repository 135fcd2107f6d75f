"""Suites, their stored runs and their rankings. The public names are in `stagewise.evaluation`."""

__all__: list[str] = []
