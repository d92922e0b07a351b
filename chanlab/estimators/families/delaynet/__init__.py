"""`delaynet`: a small network predicts the delay spectrum, and an exact Wiener solve applies it.

`receiver.DelayReceiver.forward` has the steps in the order of the signal. All files use these
terms:

    cell          the mean of the pilots within a few subcarriers; six in NR
    part          a run of cells that is solved at once; a wide band has several, which overlap
    bin           one delay of the delay spectrum
    antenna mode  an eigenvector of the covariance between the antennas
    time mode     a polynomial over the pilot symbols: their mean, their slope and so on
    slope         the phase over frequency of a timing offset, in radians a subcarrier
    turn          the phase over time of a frequency offset, in radians a symbol
    dof           degrees of freedom: the number of independent values behind an estimate

Cells are scaled to unit noise variance. The names of modules, parameters and buffers are those of
the stored tensors. `kernel/c/delaynet/` has the same steps in C, so a change here needs the same
change there.
"""
