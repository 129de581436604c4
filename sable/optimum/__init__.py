"""The AC optimal power flow: how a grid poses it, and its solution by our method or by Ipopt."""
