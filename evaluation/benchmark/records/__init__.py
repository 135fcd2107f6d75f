"""What a benchmark passes on and stores: a study's keys, cells, plans, runs and headers."""

__all__: list[str] = []
