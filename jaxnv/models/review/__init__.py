"""Periodic review, in which customers arrive one by one (Helvacıoğlu)."""
