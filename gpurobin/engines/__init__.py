"""The state of a run between kernel calls, and the calls that advance it.

An engine is written once, on a backend's array module, and serves all three backends.
"""
