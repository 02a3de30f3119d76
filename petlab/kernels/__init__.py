"""All numba code: plain arrays in and out. Kernels trust their indices; their callers check them."""
