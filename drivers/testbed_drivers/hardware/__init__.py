"""Physical radios. `timed` holds all that they have in common; `uhd` and `soapy` only translate."""
