"""Networks, prices and forecasts in; CSV out."""
