"""What the models of counts do beyond their declarations."""
