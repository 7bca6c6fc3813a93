"""jaxnv against its peers, measured in one run: python -m experiments.benchmark"""
