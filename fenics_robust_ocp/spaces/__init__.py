"""What DOLFINx's meshes, spaces and Functions mean, dof by dof and cell by cell."""
