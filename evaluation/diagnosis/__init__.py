"""Why a policy loses, against the simulator's truth. `interface.py` is the way in."""

__all__: list[str] = []
