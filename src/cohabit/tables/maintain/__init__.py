"""Changes to what a table has stored: merging, regrouping, dropping, and going back."""
