"""Ranks, memory, threads, progress, PETSc options and compile caches."""
