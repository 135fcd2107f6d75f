"""The analysis of a table. The public names are in `stagewise.evaluation`."""

__all__: list[str] = []
