"""The sampling error of a solution, and ensembles that grow until it is small enough."""
