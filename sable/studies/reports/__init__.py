"""What a study found: `data` holds it, `text` words it and `plots` draws it."""
