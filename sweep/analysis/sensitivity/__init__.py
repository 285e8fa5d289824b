"""Global sensitivity: which inputs an output's spread over a sample comes from."""
