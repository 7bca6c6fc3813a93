"""The trainer: it improves a rule for many periods by simulating it, whatever the model and the form of the rule."""
