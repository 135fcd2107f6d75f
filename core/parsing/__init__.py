"""Parsing files and cells, before anything is known of what a column means."""

__all__: list[str] = []
