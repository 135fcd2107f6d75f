"""Scoring a policy in the true simulator. The public names are in `stagewise.evaluation`."""

__all__: list[str] = []
