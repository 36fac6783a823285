"""Reading tables and values as people save and type them."""
