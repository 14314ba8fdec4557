"""The RUL methods: the protocol in `base`, their names in `registry`, and a folder for each family."""
