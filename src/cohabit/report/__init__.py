"""What-if figures, and one page that shows a store."""
