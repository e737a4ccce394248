"""Sums over rows that are never all in one place: in blocks, and on several ranks."""
