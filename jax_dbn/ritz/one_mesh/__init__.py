"""The Ritz method on one mesh: the best values, their error, and their derivatives."""
