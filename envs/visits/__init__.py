"""The setting `visits`, by which an agent also chooses when the patient is next seen."""

__all__: list[str] = []
