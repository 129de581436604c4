"""What a study found: `data` holds it; `text`, `plots` and `documents` show it."""
