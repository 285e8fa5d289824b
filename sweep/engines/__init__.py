"""The two engines, which evaluate and integrate many runs at once, and the choice between them."""
