"""The number of clicks from the pulse's height, with a threshold for each on a time tagger."""
