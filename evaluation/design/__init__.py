"""What a study runs: its keys, cells and entrants. `Study` is public in `stagewise.evaluation`."""

__all__: list[str] = []
