"""What the formats share below the level of rows: compression, archives, lines and cells."""
