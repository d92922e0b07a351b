"""The C kernel of `delaynet` and `fir`, with their stages.

`c/` is its source, `library` loads what the installation built from that, `binding` calls it, and
`estimator` puts it behind a family's `estimate`. docs/receiver.md describes it.
"""
