"""What a user states, and nothing about how it is solved."""
