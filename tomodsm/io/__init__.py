"""Scans in and volumes out. Nothing here computes more than a mean."""
