"""First-choice demand and substitution, estimated together from sales that sold out."""
