"""The Ritz method on one mesh: the best values, their energy, and its derivatives."""
