"""Reading and preparing users' tables. The public names are in `stagewise.offline_data`."""

__all__: list[str] = []
