"""Users' files come in."""
