"""Shipped configs, installed as ``cbsde_pl.conf``."""
