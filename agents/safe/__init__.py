"""Baselines that keep a log's limit on harm."""

__all__: list[str] = []
