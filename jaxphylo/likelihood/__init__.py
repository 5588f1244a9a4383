"""Likelihood: schedules, fitting and tree search."""
