"""A problem that was fitted to a log: its `parts`, its `dynamics`, and the `storage` of both."""

__all__: list[str] = []
