"""Continuation: follow each scenario along a direction until its power flow ends or meets a limit.

Each round takes every unfinished scenario one step of its own length: a prediction, a power flow
from there, and the tangent at its answer. Only the seam's operations are used, so it serves both
devices; its own bookkeeping is on the host.

    line       the inputs at each λ
    bounds     the room that is left to voltage limits, ratings and a chosen end
    stepping   one step: the power flow with its reactive limits, and whether to trust it
    moving     the taps and shunts, which stand where a solve at that λ puts them
    curve      the local model of the curve, which predicts the next point and the nose
    tracing    the first point, the length of each step, and what ended each scenario
    ending     what that end says: its words, the weak buses and the margin's gradient
"""
