"""What is "auto" in the settings, chosen from one slice's data. Nothing here depends on their unit."""
