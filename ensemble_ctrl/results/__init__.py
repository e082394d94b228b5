"""What the methods return, and how it is saved."""
