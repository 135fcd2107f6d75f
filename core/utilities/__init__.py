"""Files, text, options and other helpers that know nothing of policies. Nothing here is public."""

__all__: list[str] = []
