"""From files to readings. `reader` is the way in."""
