"""Remote voltage regulation, by one plant or shared among several, on the fixed pattern.

To the backends each such plant is an ordinary PV bus. Its own voltage u is an unknown of an outer
iteration, with one equation for each plant: the leader of a group brings the regulated bus to its
set point, and each of the others matches its reactive power to the leader's by their weights.

    groups     who regulates which bus in each scenario, and those equations
    schur      their derivative K by u, which is a Schur complement of the whole Jacobian
    secant     the correction of steps that were taken with the base case's K
    power_flow, jacobian    the outer iteration for the power flow, and for its derivatives
"""
