"""The bootstrap, as batches of refits."""
