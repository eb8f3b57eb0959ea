"""The cases of Novomodelo and of Cobre, and NEWAVE and DECOMP decks by way of their converter."""
