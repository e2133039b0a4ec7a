"""Two Mininet hosts joined by disjoint shaped paths, in namespaces of their own."""

__all__: list[str] = []
