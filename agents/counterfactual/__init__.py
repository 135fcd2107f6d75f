"""Counterfactual replay: a model of one stage, and the logged episodes' own luck."""

__all__: list[str] = []
