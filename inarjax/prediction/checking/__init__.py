"""How well a model describes its own counts, and forecasts those held out."""
