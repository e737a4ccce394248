"""From a formula and a data frame to checked tensors, and the names of things."""
