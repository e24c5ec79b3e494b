"""Estimators for schemes in which users measure the downlink. Arrays of links are [..., antenna, user].

For each user, downlink = M uplink / f, with the array's matrix M and the user's own t / r in f. Without coupling M is
diagonal, and holds the antennas' t / r.
"""
