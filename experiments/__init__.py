"""Scripts that reproduce the papers and measure jaxnv. Run each from the project's root with `python -m`."""
