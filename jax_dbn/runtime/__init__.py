"""What every layer stands on: users' functions, compiling, and arrays on either back end."""
