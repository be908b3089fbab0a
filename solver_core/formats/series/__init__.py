"""Prices, forecasts and measurements: tables whose rows are moments in time."""
