"""Physical radios. `uhd` and `soapy` only translate; `timed` and the modules that it uses hold all the logic."""
