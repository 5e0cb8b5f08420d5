"""Loading JAX, and tracing, compiling and keeping its programs."""
