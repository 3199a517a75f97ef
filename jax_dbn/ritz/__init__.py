"""The Ritz method on a given mesh: the best values, their energy, and its derivatives in the nodes."""
