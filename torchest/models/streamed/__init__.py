"""The models for rows that come in blocks."""
