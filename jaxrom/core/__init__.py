"""The nouns, pytrees, and checks of the user's input."""
