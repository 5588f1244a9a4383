"""The jobs that join the areas."""
