"""Minimise over the control. The PDE is seen only through `seam`."""
