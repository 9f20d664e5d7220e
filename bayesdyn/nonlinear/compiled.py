"""How the kernels on the grid are compiled."""

from functools import partial

from bayesdyn.inference.kernel_cache import cached_kernel

jit = partial(cached_kernel, fastmath={"reassoc", "contract", "nsz"})
# For loops that allocate nothing: without reference counts, taking a row of an array is free.
loop = partial(jit, _nrt=False)
inline = partial(jit, inline="always")

TINY = 1e-140  # anything smaller is dropped, since denormal numbers are very slow
