"""One season in which the seller sees all demand and then allocates the stock (Vaagen, Wallace and Kaut)."""
