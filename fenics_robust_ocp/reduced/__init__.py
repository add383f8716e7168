"""The kinds of problem behind the seam of the optimisers."""
