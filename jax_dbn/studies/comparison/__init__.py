"""Optimisers side by side: energy and error against steps and against time."""
