"""An approximate inverse of the Hessian in the control, for any beta."""
