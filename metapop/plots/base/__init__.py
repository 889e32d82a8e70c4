"""What all figures share: the style, the fonts and the layout."""
