"""Fast, exact JAX samplers for hierarchical choice models."""
