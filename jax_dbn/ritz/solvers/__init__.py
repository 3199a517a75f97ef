"""The methods that move or add breakpoints, one a file."""
