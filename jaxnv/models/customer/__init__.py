"""One season in which customers substitute once (Ma, Sahin, Dallery and Jemai)."""
