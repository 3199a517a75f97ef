"""Expressions, problem files and tables in; saved results and exports out."""
