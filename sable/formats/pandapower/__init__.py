"""Read pandapower nets. These modules import pandapower, so `load` imports them on demand."""
