"""Tables read from files as people save them."""
