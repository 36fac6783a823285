"""Files: reading users' tables, writing tables, and the formats that are qrgap's own."""
