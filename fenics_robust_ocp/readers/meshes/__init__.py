"""Meshes from the files of Gmsh and from XDMF."""
