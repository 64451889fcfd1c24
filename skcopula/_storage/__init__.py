"""How fitted models are pickled."""
