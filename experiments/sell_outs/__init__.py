"""How well demand and substitution are learnt from sales that sold out."""
