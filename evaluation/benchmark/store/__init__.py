"""Result folders, and the stored runs that they are ranked against."""

__all__: list[str] = []
