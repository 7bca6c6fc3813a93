"""Suppliers, fill rates and backorders, judged by simulators and optima that share no code with jaxnv."""
