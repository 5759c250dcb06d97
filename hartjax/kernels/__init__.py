"""Pure JAX kernels on arrays."""
