"""Other libraries' models as policies. `stagewise.core.as_policy` picks among them."""

__all__: list[str] = []
