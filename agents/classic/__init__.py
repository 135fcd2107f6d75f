"""The classic estimators of regimes. The public names are in `stagewise.agents`."""

__all__: list[str] = []
