"""What the window's pieces are made of."""
