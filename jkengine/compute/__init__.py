"""How code runs: Numba's vectors and cache, JAX's scope, users' traced functions, devices and threads."""
