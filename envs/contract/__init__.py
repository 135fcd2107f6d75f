"""Finding a researcher's own dynamics, and holding them to the contract of `Dynamics`."""

__all__: list[str] = []
