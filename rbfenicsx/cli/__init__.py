"""The `rbfenicsx` command. It needs no FEniCSx."""
