"""PSS/E power-flow data: RAW files of versions 29 to 35, and RAWX."""
