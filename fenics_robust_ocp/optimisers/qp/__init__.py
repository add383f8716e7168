"""The subproblem of a step, a quadratic program, and its solver."""
