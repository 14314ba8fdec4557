"""One RUL method per file, behind the protocol in `base`."""
