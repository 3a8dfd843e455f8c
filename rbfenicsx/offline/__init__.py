"""Training: an assembled problem goes in, a reduced model comes out."""
