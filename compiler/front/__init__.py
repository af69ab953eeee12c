"""From Fun source to typed A-normal form."""
