"""What a recording holds besides the blurred scene: observed = sensor(blur(sharp))."""
