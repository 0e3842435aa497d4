"""From people's files and folders to data containers."""
