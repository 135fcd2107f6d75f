"""The models of treatment and outcome that agents and estimators share."""

__all__: list[str] = []
