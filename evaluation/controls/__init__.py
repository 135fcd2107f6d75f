"""Showing that a problem tests what it asks: its pair of controls, and its best schedule."""

__all__: list[str] = []
