"""From cells to their meaning: units, lives, actions and sensors."""
