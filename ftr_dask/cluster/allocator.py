"""The memory allocator's settings, for the environment of the workers that we start."""

# Under dask's default, glibc returns each large array to the system, and faults its pages in again.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
