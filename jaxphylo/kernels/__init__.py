"""Pure JAX: arrays in, arrays out. No kernel sees a tree object."""
