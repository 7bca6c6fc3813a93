"""How good and how fast the forecast is, against what a data scientist would build."""
