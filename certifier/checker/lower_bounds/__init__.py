"""Verified lower bounds: a cycle that no proof can get below, and a witness that none exists.

No upper bound rests on this folder, and nothing that proves one imports it. A fault here could
misjudge how tight a bound is, but could not make an unsafe loop certified.
"""
