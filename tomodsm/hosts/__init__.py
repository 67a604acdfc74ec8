"""Thin adapters from TomoPy and ASTRA to `reconstruction`. Neither host is imported until it is used."""
