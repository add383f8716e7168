"""Distributed matrices, their families, PETSc shells and eigenvalue estimates."""
