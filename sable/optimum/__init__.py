"""The AC optimal power flow in NumPy: its formulation, and its solution by Ipopt."""
