"""Running a study in processes. The public names are in `stagewise.evaluation`."""

__all__: list[str] = []
