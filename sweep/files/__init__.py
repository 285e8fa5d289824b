"""Text, TOML and tables as people save them. Nothing here knows about models."""
