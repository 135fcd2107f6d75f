"""An agent's run and an estimator's, and the processes that they take place in."""

__all__: list[str] = []
