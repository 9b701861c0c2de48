"""What monitor and refine share."""
