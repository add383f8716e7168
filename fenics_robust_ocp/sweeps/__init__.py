"""States, adjoints and their increments, for all the samples."""
