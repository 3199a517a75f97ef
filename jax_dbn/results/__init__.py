"""What a solve returns, why it failed, the saved format's container, and plots."""
