"""Methods that place the breakpoints, and the driver that they share."""
