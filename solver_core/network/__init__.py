"""Feeders as arrays, their power flow and its sensitivities."""
