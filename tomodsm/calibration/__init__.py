"""From a trial volume and the data, find what the instrument did. Nothing here changes the data."""
