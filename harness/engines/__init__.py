"""The live engines, and the `[cluster]` table that picks one."""
