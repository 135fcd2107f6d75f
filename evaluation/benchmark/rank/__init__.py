"""Rankings, comparisons and the controls' verdicts."""

__all__: list[str] = []
