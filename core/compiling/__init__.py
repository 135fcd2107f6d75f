"""Recording tensor operations, and compiling them. Nothing here is public."""

__all__: list[str] = []
