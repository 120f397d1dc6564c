"""Self-propulsion along a heading that turns."""
