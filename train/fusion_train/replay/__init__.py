"""An episode as one HTML file that plays it: `recording` has the data, and `page` the player."""
