"""A result folder's page, tables and figures."""

__all__: list[str] = []
