"""A problem made discrete, with its solvers: what a solve, an evaluation and a spectrum share."""
