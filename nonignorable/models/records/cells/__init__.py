"""What `Multilevel` is made of: records summed to cells, and what is drawn and said of them."""
