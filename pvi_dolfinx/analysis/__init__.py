"""What can be asked of a solution."""
