"""What users call to solve a problem, and what they get back."""
