"""What keeps stored work usable: fingerprints, and every migration."""
