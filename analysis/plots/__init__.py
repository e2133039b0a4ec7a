"""Figures that keep their data, for the report and the studies. None of these names is promised."""

__all__: list[str] = []
