"""Branches of solutions in a parameter, followed round their folds."""
