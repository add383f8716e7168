"""What the user asks, checked."""
