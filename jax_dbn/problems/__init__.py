"""What is to be solved: equations and targets, their common energy, and how to integrate it."""
