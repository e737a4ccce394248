"""Linear models with an unobserved unit effect, whose observations are whole units."""
