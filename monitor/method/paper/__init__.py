"""The charts of Oliveira, Valk and Marcondes Filho."""
