"""Substitution models, rates across sites, model strings and simulation."""
