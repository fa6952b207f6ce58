"""Time to an event: Cox's model, with Breslow's ties and one baseline for all environments.

Given the cumulative baseline hazard H, it is a Poisson model of the event with the exposure
H(time). So the screen, the choice of the penalty, adaptation and the audit use the code for counts.
This folder holds what cannot: the final fit, its errors, the response for the search, and the
scores.
"""
