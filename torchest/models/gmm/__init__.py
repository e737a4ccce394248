"""The generalised method of moments."""
