"""From a model to one run: its graph, its schedule of events, and the system that is integrated."""
