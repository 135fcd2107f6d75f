"""Files and exports, to and from arrays. The public names are in `stagewise.offline_data`."""

__all__: list[str] = []
