"""Tables, plots and conversions of finished runs."""
