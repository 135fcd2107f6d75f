"""The oracle under a limit on harm: exact on a finite problem, and elsewhere a reference."""

__all__: list[str] = []
