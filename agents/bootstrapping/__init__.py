"""Keeping the log's treatment wherever the log holds too little of the alternative."""

__all__: list[str] = []
