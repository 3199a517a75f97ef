"""Text to a tree, and the tree's value."""
