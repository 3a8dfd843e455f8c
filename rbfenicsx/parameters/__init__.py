"""Names, laws, sampling and coefficient expressions. Needs NumPy and SciPy only."""
