"""The flow diagram of a model: what it shows, where that goes, and how it is drawn."""
