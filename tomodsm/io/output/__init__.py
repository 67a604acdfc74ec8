"""What we write: volumes with their records, and pictures."""
