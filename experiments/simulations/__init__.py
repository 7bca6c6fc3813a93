"""Rules for models that are written as a `Simulation`, against published optima."""
