"""A fit: its summaries, its predictions and its file."""
