"""What fits or compares many models."""
