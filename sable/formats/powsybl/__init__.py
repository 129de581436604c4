"""CGMES, XIIDM and UCTE: pypowsybl parses them, and this package maps its tables to ours."""

CGMES_ADVICE = "For CGMES, put the EQ, TP, SSH, SV and boundary files in one zip archive"
