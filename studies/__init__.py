"""The claims of the four theses, measured. ``make studies`` writes them on the book's validation page."""
