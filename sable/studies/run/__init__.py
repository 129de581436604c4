"""Running a study: where scenarios come from, where they are solved and where results go."""
