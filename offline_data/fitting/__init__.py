"""`fit_problem`: from a log to a twin, by way of its `courses`, their `worths` and a comparison."""

__all__: list[str] = []
