"""What lies above both backends: inputs, starts, fallbacks, controls, derivatives and margins."""
