"""Many scans, or the time frames of one, made alike in one folder."""
