"""From cells to estimates."""
