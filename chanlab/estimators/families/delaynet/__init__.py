"""`delaynet`: a small network predicts the delay spectrum, and an exact Wiener solve applies it.

`receiver.DelayReceiver` has the steps in the order of the signal.
"""
