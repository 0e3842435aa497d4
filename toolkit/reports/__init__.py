"""What is made from a fit: figures, maps, the HTML page and ArviZ's draws."""
