"""What the studies of power flows and of contingencies both keep, word and plot."""
