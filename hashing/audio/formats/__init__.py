"""What the bytes of a file say without being decoded: containers, frame headers and tags."""
