"""Precoders, and what users receive through them."""
